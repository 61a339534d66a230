package facilitator

import (
	"crypto"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const longestToken = 2 * time.Minute

// DemandTokens returns next behind a door like Coinbase's: each call needs an
// unused bearer token for its own method, host and path, signed by the API key
// with this id and this Ed25519 or ECDSA public key.
func DemandTokens(id string, public crypto.PublicKey, next http.Handler) http.Handler {
	d := &door{id: id, public: public, seen: map[string]time.Time{}}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := d.admit(r); err != nil {
			http.Error(w, "Unauthorized: "+err.Error(), http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}

type door struct {
	id     string
	public crypto.PublicKey

	mu   sync.Mutex
	seen map[string]time.Time // nonces, to when their tokens expire
}

func (d *door) admit(r *http.Request) error {
	bearer, found := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !found {
		return errors.New("no bearer token")
	}
	var claims struct {
		jwt.RegisteredClaims
		URIs []string `json:"uris"`
	}
	token, err := jwt.ParseWithClaims(bearer, &claims, func(*jwt.Token) (any, error) { return d.public, nil },
		jwt.WithValidMethods([]string{"EdDSA", "ES256"}), jwt.WithIssuer("cdp"), jwt.WithSubject(d.id), jwt.WithExpirationRequired())
	if err != nil {
		return err
	}
	nonce, _ := token.Header["nonce"].(string)
	switch {
	case token.Header["kid"] != d.id:
		return errors.New("unknown kid")
	case claims.NotBefore == nil || claims.ExpiresAt.Sub(claims.NotBefore.Time) > longestToken:
		return errors.New("the token lasts too long")
	case !slices.Contains(claims.URIs, r.Method+" "+r.Host+r.URL.EscapedPath()):
		return errors.New("the token is for another call")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(d.seen, func(_ string, expires time.Time) bool { return expires.Before(now) })
	if _, used := d.seen[nonce]; used || nonce == "" {
		return errors.New("the token has no new nonce")
	}
	d.seen[nonce] = claims.ExpiresAt.Time
	return nil
}
