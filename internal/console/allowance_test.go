package console

import (
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"
)

func TestAllowanceIsATwentiethOfTheTime(t *testing.T) {
	for _, call := range []time.Duration{10 * time.Millisecond, 2 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			a := &allowance{milliseconds: rate.NewLimiter(publicMsPerSecond, publicBurstMs)}
			var worked time.Duration
			for started := time.Now(); time.Since(started) < 1000*time.Second; time.Sleep(50 * time.Millisecond) {
				a.spend(func() {
					time.Sleep(call)
					worked += call
				})
			}
			if worked < 45*time.Second || worked > 56*time.Second {
				t.Errorf("calls of %v got %v in 1,000 s", call, worked)
			}
		})
	}
}
