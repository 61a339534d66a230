package payments

import (
	"sync/atomic"
	"time"

	"graphgateway/tap/escrow"
)

// heartbeat is when an input was last known to be current, or else the start.
type heartbeat struct{ at atomic.Pointer[time.Time] }

func newHeartbeat() *heartbeat {
	h := &heartbeat{}
	h.beat()
	return h
}

func (h *heartbeat) beat() { h.set(time.Now()) }

func (h *heartbeat) set(at time.Time) { h.at.Store(&at) }

func (h *heartbeat) input(name string, maxAge time.Duration) escrow.Input {
	return escrow.Input{Name: name, MaxAge: maxAge, Age: func() time.Duration { return time.Since(*h.at.Load()) }}
}
