package aggregator

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"net/http"
	"os"
	"sync"

	"golang.org/x/sync/semaphore"
)

// waitingCharge is what a request that has arrived counts as at least, which
// bounds how many can wait for a turn.
const waitingCharge = 64 << 10

// admission bounds the bytes held and the requests worked on. A request pays for
// its bytes as they arrive and takes a turn only once it is whole, so callers
// that send slowly keep others out only by filling the bytes, until they time out.
type admission struct {
	maxBytes     int64
	bytes, turns *semaphore.Weighted
}

func newAdmission(maxBytes int64, concurrent int) *admission {
	maxBytes = min(maxBytes, math.MaxInt32)
	budget := (maxBytes + waitingCharge) * int64(min(concurrent, math.MaxInt32))
	return &admission{maxBytes, semaphore.NewWeighted(budget), semaphore.NewWeighted(int64(concurrent))}
}

// admit reads a request's body, which may exceed the limit by its framing, and
// calls work with it when its turn comes. Work may end the turn before it returns.
func (a *admission) admit(r *http.Request, framing int64, work func(body []byte, endTurn func()) error) error {
	meter := &meter{body: r.Body, budget: a.bytes}
	defer func() { a.bytes.Release(meter.charged) }()
	var body bytes.Buffer
	size, err := body.ReadFrom(io.LimitReader(meter, a.maxBytes+framing+1))
	if err != nil {
		return readFailure(err)
	}
	if size > a.maxBytes+framing {
		return a.tooLarge()
	}
	if err := meter.charge(max(0, waitingCharge-size)); err != nil {
		return err
	}
	if err := a.turns.Acquire(r.Context(), 1); err != nil {
		return err
	}
	endTurn := sync.OnceFunc(func() { a.turns.Release(1) })
	defer endTurn()
	return work(body.Bytes(), endTurn)
}

func (a *admission) tooLarge() error {
	return refuse(tooLarge, "the request is larger than %d bytes", a.maxBytes)
}

func readFailure(err error) error {
	if _, refused := errors.AsType[*refusal](err); refused || errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.Canceled) {
		return err
	}
	return refuse(malformed, "cannot read the request: %v", err)
}

// replyWriter ends a request's turn as its reply begins, so that a caller that
// does not read holds up nobody.
type replyWriter struct {
	http.ResponseWriter
	endTurn func()
}

func (w replyWriter) Write(p []byte) (int, error) {
	w.endTurn()
	return w.ResponseWriter.Write(p)
}

func (w replyWriter) Flush() {
	w.endTurn()
	_ = http.NewResponseController(w.ResponseWriter).Flush() // the caller has gone
}

// meter charges what is read from body to a budget.
type meter struct {
	body    io.Reader
	budget  *semaphore.Weighted
	charged int64
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.body.Read(p)
	if err := m.charge(int64(n)); err != nil {
		return 0, err
	}
	return n, err
}

func (m *meter) charge(n int64) error {
	if !m.budget.TryAcquire(n) {
		return refuse(busy, "the aggregator is busy; try again")
	}
	m.charged += n
	return nil
}
