package dispatch

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
)

// A goroutine that outlives its dismissal fails the bubble as a deadlock.
func TestWorkersRunABurstAtOnceAndGiveItBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w workers
		for range 2 {
			const jobs = maxIdleWorkers + 10
			var started atomic.Int32
			finish := make(chan struct{})
			for range jobs {
				w.run(func() { started.Add(1); <-finish })
			}
			if synctest.Wait(); started.Load() != jobs {
				t.Errorf("%d of %d jobs are running", started.Load(), jobs)
			}
			close(finish)
			if synctest.Wait(); len(w.idle) != maxIdleWorkers {
				t.Errorf("%d goroutines are kept", len(w.idle))
			}
			w.dismissIdle()
		}
	})
}
