package aggregator

import (
	"container/list"
	"context"
	"errors"
	"io"
	"math"
	"net/http"
	"os"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// waitingCharge is what a request that has arrived counts as at least, which
// bounds how many can wait for a turn.
const waitingCharge = 64 << 10

var errBusy = refuse(busy, "the aggregator is busy; try again")

// admission bounds the bytes held and the requests worked on. A request pays for
// its bytes as they arrive and takes a turn only once it is whole. When the bytes
// run out, it displaces older requests that are still arriving, so callers that
// send slowly keep nobody out.
type admission struct {
	maxBytes int64
	turns    *semaphore.Weighted

	mu       sync.Mutex
	free     int64
	arriving list.List // of *upload, in the order of their first bytes
}

func newAdmission(maxBytes int64, concurrent int) *admission {
	maxBytes = min(maxBytes, math.MaxInt32)
	budget := (maxBytes + waitingCharge) * int64(min(concurrent, math.MaxInt32))
	return &admission{maxBytes: maxBytes, free: budget, turns: semaphore.NewWeighted(int64(concurrent))}
}

// admit reads a request's body, which may exceed the limit by its framing, and
// calls work with it when its turn comes. Work must not wait for the caller.
func (a *admission) admit(w http.ResponseWriter, r *http.Request, framing int64, work func(body []byte) error) error {
	u := &upload{admission: a, body: r.Body, control: http.NewResponseController(w)}
	defer u.release()
	body, err := io.ReadAll(io.LimitReader(u, a.maxBytes+framing+1))
	if err != nil {
		return readFailure(err)
	}
	size := int64(len(body))
	if size > a.maxBytes+framing {
		return a.tooLarge()
	}
	if err := u.charge(max(0, waitingCharge-size), true); err != nil {
		return err
	}
	if err := a.turns.Acquire(r.Context(), 1); err != nil {
		return err
	}
	defer a.turns.Release(1)
	return work(body)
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

// upload is a request's body, which is charged for as it is read.
type upload struct {
	admission *admission
	body      io.Reader
	control   *http.ResponseController

	// Under the admission's lock.
	charged   int64
	place     *list.Element // in arriving, or nil
	displaced bool
}

func (u *upload) Read(p []byte) (int, error) {
	n, err := u.body.Read(p)
	if err := u.charge(int64(n), false); err != nil {
		return 0, err
	}
	return n, err
}

// charge takes n bytes of the budget. A request that is whole can no longer be displaced.
func (u *upload) charge(n int64, whole bool) error {
	a := u.admission
	a.mu.Lock()
	defer a.mu.Unlock()
	if u.place == nil && n > 0 && !u.displaced {
		u.place = a.arriving.PushBack(u)
	}
	for !u.displaced && n > a.free {
		oldest := a.arriving.Front().Value.(*upload)
		oldest.displaced = true
		oldest.refund()
		_ = oldest.control.SetReadDeadline(time.Unix(1, 0)) // ends its read, unless its caller has gone
	}
	if u.displaced {
		return errBusy
	}
	a.free, u.charged = a.free-n, u.charged+n
	if whole {
		u.leaveArriving()
	}
	return nil
}

func (u *upload) release() {
	u.admission.mu.Lock()
	defer u.admission.mu.Unlock()
	u.refund()
}

func (u *upload) refund() {
	u.admission.free, u.charged = u.admission.free+u.charged, 0
	u.leaveArriving()
}

func (u *upload) leaveArriving() {
	if u.place != nil {
		u.admission.arriving.Remove(u.place)
		u.place = nil
	}
}
