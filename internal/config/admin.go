package config

import (
	"strings"
	"time"
)

const (
	// Wrong tokens are not rationed, so a token must be too long to guess.
	minAdminToken = 16
	// The delay comes out of the 30 s that supervisors wait, and queries need the rest.
	maxShutdownDelaySeconds = 15
)

func (c *Config) readAdmin(o *object) {
	token := o.get("admin_token")
	c.AdminToken = token.secret()
	text := c.AdminToken.Reveal()
	unreadable := text == "" && isReference(token.text("")) // already reported
	if token.present() && !unreadable && (len(text) < minAdminToken || strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })) {
		token.fail("want at least %d ASCII characters without spaces; `openssl rand -hex 32` makes a token", minAdminToken)
	}
	c.ShutdownDelay = time.Duration(o.get("shutdown_delay_seconds").whole(0, 0, maxShutdownDelaySeconds)) * time.Second
}
