package dispatch

import "sync"

const maxIdleWorkers = 256

// workers run each job in a goroutine of its own, and keep some goroutines for the
// next jobs: starting them and growing their stacks would be 3% of a query.
type workers struct {
	mu      sync.Mutex
	idle    []chan func() // the warmest last
	stopped bool
}

// run never waits.
func (w *workers) run(job func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if last := len(w.idle) - 1; last >= 0 {
		w.idle[last] <- job
		w.idle = w.idle[:last]
	} else {
		go w.work(job)
	}
}

func (w *workers) work(job func()) {
	for next := make(chan func(), 1); job != nil; job = <-next {
		if job(); !w.rest(next) {
			return
		}
	}
}

func (w *workers) rest(next chan func()) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopped || len(w.idle) >= maxIdleWorkers {
		return false
	}
	w.idle = append(w.idle, next)
	return true
}

// dismissIdle gives back what a burst left behind. Steady traffic restarts the few it needs.
func (w *workers) dismissIdle() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, next := range w.idle {
		close(next)
	}
	w.idle = nil
}

// stop ends the idle goroutines, and the others with their jobs.
func (w *workers) stop() {
	w.mu.Lock()
	w.stopped = true
	w.mu.Unlock()
	w.dismissIdle()
}
