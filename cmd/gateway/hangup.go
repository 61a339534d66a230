package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"graphgateway/internal/lib/logging"
)

// hangups holds a SIGHUP that has not been acted on. More are merged with it.
type hangups chan os.Signal

// catchHangups keeps SIGHUP from ending the process. A service calls it before it
// reads the config, so that a change made while it starts is not missed. Commands that
// belong to a terminal do not, and end with it.
func catchHangups() hangups {
	h := make(hangups, 1)
	signal.Notify(h, syscall.SIGHUP)
	return h
}

// each calls reload for every SIGHUP until ctx ends. Later ones do nothing.
func (h hangups) each(ctx context.Context, reload func()) {
	for {
		select {
		case <-h:
			reload()
		case <-ctx.Done():
			return
		}
	}
}

// decline is each for a service that has nothing to reload.
func (h hangups) decline(ctx context.Context, logs *logging.Logs) {
	h.each(ctx, func() {
		logs.For("config").Warn("SIGHUP is ignored: this service reads its config only when it starts")
	})
}
