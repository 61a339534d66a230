package server

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/coder/websocket"

	"graphgateway/internal/answers/live"
	"graphgateway/internal/dispatch"
)

// maxOperations bounds those that one socket runs at once.
const maxOperations = 256

// operation is a subscription or a plain query on a socket.
type operation struct {
	id      string
	opening []byte // of each message to it
	cancel  context.CancelFunc

	// Under the socket's mutex.
	subscription *live.Subscription
	woken        bool
}

func (op *operation) stop(why live.Reason) {
	if op.subscription != nil {
		op.subscription.Close(why)
	} else if op.cancel != nil {
		op.cancel()
	}
}

func (k *socket) subscribe(id string, payload json.RawMessage) (websocket.StatusCode, string) {
	switch {
	case !k.accepted:
		return closeUnauthorized, "Unauthorized"
	case id == "" || len(id) > maxEcho || payload == nil:
		return closeBadRequest, fmt.Sprintf("subscribe needs a payload, and an id of 1 to %d bytes", maxEcho)
	}
	quoted, _ := json.Marshal(id) // a string always encodes
	op := &operation{id: id, opening: slices.Concat([]byte(`{"id":`), quoted)}
	k.mu.Lock()
	taken, others := k.operations[id] != nil, len(k.operations)
	if !taken {
		k.operations[id] = op
	}
	k.mu.Unlock()
	if taken {
		return closeDuplicateID, "Subscriber for " + id + " already exists"
	}
	k.count++
	q := &dispatch.Query{
		ID: k.id + "." + strconv.FormatUint(k.count, 10), Client: k.client, Received: time.Now(),
		Target: k.target, Wishes: k.wishes, ContentType: jsonType, Body: payload,
	}
	refusal := k.admit(q, others)
	if refusal == nil {
		refusal = k.start(op, q)
	}
	if refusal != nil {
		if k.server.streams.closing.Err() != nil {
			return websocket.StatusServiceRestart, "reconnect" // an error would end the operation for good
		}
		k.server.opts.Dispatcher.Refused(q, refusal)
		k.fail(op, &live.End{Err: refusal})
	}
	return 0, ""
}

func (k *socket) admit(q *dispatch.Query, others int) (refusal *dispatch.Error) {
	if others >= maxOperations {
		return dispatch.Denied(dispatch.CodeRateLimited, fmt.Sprintf("a socket may run at most %d operations at once", maxOperations))
	}
	if q.Grant, refusal = k.authenticate(); refusal != nil {
		return refusal
	}
	if err := q.Grant.Admit(k.caller.Address); err != nil {
		return dispatch.AuthError(err)
	}
	if int64(len(q.Body)) > k.server.maxRequestBytes.Load() {
		return k.server.tooLarge()
	}
	return k.refusal
}

func (k *socket) start(op *operation, q *dispatch.Query) *dispatch.Error {
	if !k.server.isSubscription(q) {
		var ctx context.Context
		ctx, op.cancel = context.WithCancel(k.ctx)
		k.server.streams.handlers.Go(func() { k.answer(ctx, op, q) })
		return nil
	}
	subscription, refusal := k.server.opts.Live.Subscribe(q, k.caller, func() { k.wake(op) })
	if refusal == nil {
		k.mu.Lock()
		op.subscription = subscription
		k.mu.Unlock()
		k.wake(op)
	}
	return refusal
}

func (k *socket) answer(ctx context.Context, op *operation, q *dispatch.Query) {
	defer k.recoverPanic()
	defer op.cancel()
	refusal := k.server.serveOnce(ctx, q, func(outcome *dispatch.Outcome) {
		if k.forget(op) {
			k.send(op.opening, answerMessage(outcome))
			k.send(op.opening, []byte(`,"type":"complete"}`))
		}
	})
	if refusal != nil {
		k.fail(op, &live.End{Err: refusal})
	}
}

// complete ignores an unknown id, whose operation may have just ended.
func (k *socket) complete(id string) {
	k.mu.Lock()
	op := k.operations[id]
	k.mu.Unlock()
	if op != nil && k.forget(op) {
		op.stop(live.ReasonLeft)
	}
}

// forget frees an operation's id, and reports whether the client still wanted it.
func (k *socket) forget(op *operation) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.operations[op.id] != op {
		return false
	}
	delete(k.operations, op.id)
	k.woken = slices.DeleteFunc(k.woken, func(other *operation) bool { return other == op })
	k.idleSince = time.Now()
	return true
}

func (k *socket) fail(op *operation, end *live.End) {
	if k.forget(op) {
		k.send(slices.Concat(op.opening, []byte(`,"type":"error","payload":`), k.server.errorsOf(end), []byte("}")))
	}
}

// wake has a subscription looked at, by the one goroutine that pushes to the socket.
func (k *socket) wake(op *operation) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if op.woken || op.subscription == nil || k.operations[op.id] != op {
		return
	}
	op.woken, k.woken = true, append(k.woken, op)
	if !k.flushing {
		k.flushing = true
		k.server.streams.handlers.Go(k.flush)
	}
}

func (k *socket) flush() {
	defer k.recoverPanic()
	for op := k.nextWoken(); op != nil; op = k.nextWoken() {
		switch push, end := op.subscription.Next(); {
		case push != nil:
			k.send(op.opening, push.Encoded(live.Message, answerMessage))
		case end == nil || end.Reason == live.ReasonLeft || end.Reason == live.ReasonShutdown:
		case end.Reconnect():
			k.reconnect() // the protocol cannot restart one operation
		default:
			k.fail(op, end)
		}
	}
}

func (k *socket) nextWoken() *operation {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.flushing = len(k.woken) > 0 && k.ctx.Err() == nil; !k.flushing {
		return nil
	}
	op := k.woken[0]
	op.woken, k.woken = false, slices.Delete(k.woken, 0, 1)
	return op
}

// answerMessage follows an operation's opening. The provenance lies beside the payload, where clients skip it.
func answerMessage(o *dispatch.Outcome) []byte {
	return slices.Concat([]byte(`,"type":"next","graph":`), provenanceOf(o), []byte(`,"payload":`), o.Body, []byte("}"))
}
