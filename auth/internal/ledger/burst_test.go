package ledger

import (
	"context"
	"net"
	"testing"
	"time"

	"graphgateway/internal/lib/redisconn"
	"graphgateway/internal/testkit/redistest"
)

// lagging is a connection on which every request is late.
type lagging struct {
	net.Conn
	lag *time.Duration
}

func (l lagging) Write(p []byte) (int, error) {
	time.Sleep(*l.lag)
	return l.Conn.Write(p)
}

func (f fleet) startLagging(lag time.Duration) *replica {
	r, current := f.open(""), new(time.Duration)
	_ = r.sharer.redis.Close()
	var err error
	r.sharer.redis, err = redisconn.OpenOn("redis://"+f.redis.Addr(), func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := redistest.Dial(ctx, network, address)
		return lagging{conn, current}, err
	})
	if err != nil {
		f.Fatal(err)
	}
	r.sharer.round(f.Context(), false) // the handshake takes several round trips
	*current = lag
	r.run(f.T)
	return r
}

func TestSlowRedisRefusesNoBurstUnderTheCap(t *testing.T) {
	inFleet(t, Limits{MonthlyCap: 100_000}, func(f fleet) {
		var replicas [3]*replica
		for i := range replicas {
			replicas[i] = f.startLagging(700 * time.Millisecond)
			mustSpend(f.T, replicas[i], 100)
		}
		advance(20 * time.Second)
		refused := 0
		for i := range 600 {
			if spend(replicas[i%3], 100) != nil {
				refused++
			}
			time.Sleep(10 * time.Millisecond)
		}
		if refused > 0 || replicas[0].redisDown.Load() {
			f.Errorf("%d of 600 refused; Redis counts as down: %t", refused, replicas[0].redisDown.Load())
		}
	})
}
