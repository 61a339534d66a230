package escrow

import (
	"context"
	"errors"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/ethereum/go-ethereum/rpc"

	"graphgateway/internal/lib/clock"
)

const (
	largestBatch = 50
	// Pauses double from the first. Those for a rate limit add up to half a minute,
	// which outlasts the windows that providers count in.
	firstRetry, longestRetry = 250 * time.Millisecond, 8 * time.Second
	throttledTries           = 9
	otherTries               = 3
)

// Providers agree on no code for a rate limit, and some send it with status 200.
var throttleWords = regexp.MustCompile(`(?i)rate.?limit|too many requests|request (count|rate|limit)|capacity|throughput|throttl`)

func throttled(err error) bool {
	if status, ok := errors.AsType[rpc.HTTPError](err); ok && status.StatusCode == http.StatusTooManyRequests {
		return true
	}
	coded, ok := errors.AsType[rpc.Error](err)
	return ok && (coded.ErrorCode() == http.StatusTooManyRequests || coded.ErrorCode() == -32005 || throttleWords.MatchString(coded.Error()))
}

// final reads the message, since nodes have no codes for these.
func final(err error) bool { return strings.Contains(err.Error(), "revert") || lacksGas(err) }

// patience counts the failures in a row.
type patience struct{ failures int }

// wait reports whether to try again, after a pause.
func (p *patience) wait(ctx context.Context, err error) bool {
	limit := otherTries
	if throttled(err) {
		limit = throttledTries
	}
	p.failures++
	return p.failures < limit && clock.Sleep(ctx, min(firstRetry<<(p.failures-1), longestRetry))
}

// retried repeats a call that may pass next time.
func retried[T any](ctx context.Context, call func() (T, error)) (T, error) {
	for p := (patience{}); ; {
		if result, err := call(); err == nil || final(err) || !p.wait(ctx, err) {
			return result, err
		}
	}
}

func (c *chain) call(ctx context.Context, result any, method string, args ...any) error {
	_, err := retried(ctx, func() (struct{}, error) {
		return struct{}{}, c.client.Client().CallContext(ctx, result, method, args...)
	})
	return err
}

// callAll makes the calls in batches as large as the node takes, and repeats only
// those that fail. Each keeps its own last error.
func (c *chain) callAll(ctx context.Context, calls []*rpc.BatchElem) {
	tries := map[*rpc.BatchElem]int{}
	for p := (patience{}); len(calls) > 0; {
		size := min(len(calls), c.batchSize)
		batch, rest := calls[:size], calls[size:]
		c.sendBatch(ctx, batch)
		var again []*rpc.BatchElem
		var trouble error
		for _, call := range batch {
			if call.Error != nil && !final(call.Error) {
				again, trouble = append(again, call), call.Error
			}
		}
		switch {
		case len(again) < size:
			p = patience{}
		case size > 1 && ctx.Err() == nil && (!throttled(trouble) || p.failures >= otherTries):
			// The node may limit batches, or allow fewer calls at once than this.
			if c.batchSize = size / 2; !throttled(trouble) {
				continue
			}
		}
		if trouble != nil && !p.wait(ctx, trouble) {
			if ctx.Err() != nil || throttled(trouble) || isOutage(trouble) {
				for _, call := range rest {
					call.Error = trouble
				}
				return
			}
			again, p = nil, patience{}
		}
		// One that keeps failing goes to the back, and is given up, so that it holds up no other.
		for _, call := range again {
			if !throttled(call.Error) {
				tries[call]++
			}
			if tries[call] < otherTries {
				rest = append(rest, call)
			}
		}
		calls = rest
	}
}

// isOutage tells a node that does not answer from one that refuses a call.
func isOutage(err error) bool {
	_, answered := errors.AsType[rpc.Error](err)
	return !answered
}

func (c *chain) sendBatch(ctx context.Context, calls []*rpc.BatchElem) {
	if len(calls) == 1 { // some nodes take no batches at all
		calls[0].Error = c.client.Client().CallContext(ctx, calls[0].Result, calls[0].Method, calls[0].Args...)
		return
	}
	batch := make([]rpc.BatchElem, len(calls))
	for i, call := range calls {
		batch[i] = rpc.BatchElem{Method: call.Method, Args: call.Args, Result: call.Result}
	}
	err := c.client.Client().BatchCallContext(ctx, batch)
	for i, call := range calls {
		if call.Error = batch[i].Error; err != nil {
			call.Error = err
		}
	}
}
