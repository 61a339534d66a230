package dispatch

import "time"

const (
	// hops is how often an attempt waits for the CPU, with room for a new connection.
	hops = 6
	// noticeable is the least delay of our own that is allowed for.
	noticeable = 5 * time.Millisecond
)

// allowForOwnDelay gives attempts the time that the gateway's own queue takes from them,
// so that it starts no hedge and gives up no request. stalled is how late a timer has just been.
func (s *search) allowForOwnDelay(stalled time.Duration) {
	delay := max(stalled, s.d.opts.OwnDelay())
	more := hops*delay - s.slack
	if delay < noticeable || more <= 0 {
		return
	}
	s.slack += more
	for _, a := range s.attempts {
		a.lateAt, a.overdueAt, a.deadline = a.lateAt.Add(more), a.overdueAt.Add(more), a.deadline.Add(more)
	}
}
