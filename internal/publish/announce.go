package publish

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"

	"graphgateway/internal/lib/text"
)

const (
	// AnnouncePath is the route on the public port that takes a new head.
	AnnouncePath = "/ingest/head"
	// checkRate bounds the signatures checked in a second. Polls find what it turns away.
	checkRate = 200
)

// ServeHTTP takes a head as an announcement. It believes nothing but that it is time to poll.
func (f *Follower) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	status, problem := f.hear(http.MaxBytesReader(w, r.Body, maxSignedBytes))
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(struct { // fails only if the client has left
		Accepted bool   `json:"accepted,omitempty"`
		Error    string `json:"error,omitempty"`
	}{problem == "", problem})
}

func (f *Follower) hear(body io.Reader) (status int, problem string) {
	file, err := io.ReadAll(body)
	if err != nil {
		return http.StatusBadRequest, fmt.Sprintf("the body is cut short, or longer than %d bytes", maxSignedBytes)
	}
	if !f.checks.Allow() {
		return http.StatusTooManyRequests, "too many announcements"
	}
	announced, signer, err := unseal[head](file)
	if err != nil {
		return http.StatusBadRequest, "invalid head: " + text.Clip(err.Error(), 200)
	}
	i := slices.IndexFunc(f.publishers, func(p *publisher) bool { return p.Address == signer })
	if i < 0 {
		return http.StatusForbidden, "the head is not signed by one of this gateway's publishers, or its bytes have been changed"
	}
	if p := f.publishers[i]; announced.TimeMs > p.state.Load().Head.TimeMs {
		select {
		case p.wake <- struct{}{}:
		default:
		}
	}
	return http.StatusAccepted, ""
}
