package portal

import (
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// maxLimited bounds a limiter's memory.
const maxLimited = 1 << 15

// limiter allows each caller a burst, which refills over a period. Callers never share a
// limit, so nobody can use up another's; when there are too many, all are forgotten.
type limiter struct {
	burst  int
	period time.Duration

	mu      sync.Mutex
	buckets map[netip.Prefix]*rate.Limiter
}

// take returns 0, or else how long the caller must wait.
func (l *limiter) take(caller netip.Addr) time.Duration {
	// One subscriber holds a whole IPv6 /64.
	key, _ := caller.Prefix(min(caller.BitLen(), 64)) // the length is in range
	l.mu.Lock()
	defer l.mu.Unlock()
	bucket := l.buckets[key]
	if bucket == nil {
		if l.buckets == nil || len(l.buckets) >= maxLimited {
			l.buckets = map[netip.Prefix]*rate.Limiter{}
		}
		bucket = rate.NewLimiter(rate.Limit(float64(l.burst)/l.period.Seconds()), l.burst)
		l.buckets[key] = bucket
	}
	now := time.Now()
	turn := bucket.ReserveN(now, 1)
	wait := turn.DelayFrom(now)
	if wait > 0 {
		turn.CancelAt(now)
	}
	return wait
}
