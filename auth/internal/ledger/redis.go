package ledger

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"graphgateway/internal/lib/redisconn"
)

const (
	// redisPrefix carries the version of the layout that the scripts describe.
	redisPrefix = "gw:1:"
	replicasKey = redisPrefix + "replicas"
	// tallyRetention keeps a month's tallies until it is well over.
	tallyRetention = 40 * 24 * time.Hour
	// maxExact is the most that a script can count exactly: about $9 million.
	maxExact USD = 1 << 53
)

var (
	//go:embed lua/spend.lua
	spendLua string
	//go:embed lua/rate.lua
	rateLua string
	//go:embed lua/presence.lua
	presenceLua string

	spendScript, rateScript, presenceScript = redis.NewScript(spendLua), redis.NewScript(rateLua), redis.NewScript(presenceLua)
)

// call is one run of a script and, after runCalls, its result.
type call struct {
	script *redis.Script
	keys   []string
	args   []any
	result *redis.Cmd
	finish func() error // takes the result in, for sharer.exchange
}

// runCalls makes the calls in one round trip, or two if Redis has to be sent a script.
func runCalls(ctx context.Context, client redis.UniversalClient, calls ...*call) {
	ctx, cancel := context.WithTimeout(ctx, redisconn.Timeout)
	defer cancel()
	pipe := client.Pipeline()
	for _, c := range calls {
		c.result = c.script.EvalSha(ctx, pipe, c.keys, c.args...)
	}
	_, _ = pipe.Exec(ctx) // each result holds its own error
	for _, c := range calls {
		if redis.HasErrorPrefix(c.result.Err(), "NOSCRIPT") {
			c.result = c.script.Eval(ctx, pipe, c.keys, c.args...)
		}
	}
	_, _ = pipe.Exec(ctx)
}

// unanswered tells a call that Redis never answered from one that it refused.
func (c *call) unanswered() bool {
	_, refused := errors.AsType[redis.Error](c.result.Err())
	return c.result.Err() != nil && !refused
}

// numbers reads a reply that is a list of at least atLeast whole numbers.
func (c *call) numbers(atLeast int) ([]uint64, error) {
	values, err := c.result.Slice()
	if err != nil {
		return nil, err
	}
	if len(values) < atLeast {
		return nil, errors.New("reply from Redis is too short")
	}
	numbers := make([]uint64, len(values))
	for i, value := range values {
		if numbers[i], err = strconv.ParseUint(fmt.Sprint(value), 10, 64); err != nil {
			return nil, errors.New("reply from Redis is not a list of numbers")
		}
	}
	return numbers, nil
}

// presenceCall lists a process as running. It is answered with the number of
// replicas, and 1 if Redis did not know this one.
func presenceCall(self processID) *call {
	return &call{script: presenceScript, keys: []string{replicasKey}, args: []any{uint64(self), leaseTTL.Milliseconds()}}
}

func leaseCall(id ID, request *leaseRequest) *call {
	exact := func(amount USD) uint64 { return uint64(min(amount, maxExact)) }
	// The braces put all keys on one node of a cluster.
	prefix := fmt.Sprintf("%s{%x}:%s", redisPrefix, id, request.month.start().Format("2006-01"))
	c := &call{script: spendScript, keys: []string{prefix + ":tallies", prefix + ":leases", prefix + ":cap"}, args: []any{
		uint64(request.tallies[0].process), exact(request.cap), exact(request.known), exact(request.reserved), exact(request.wanted),
		leaseTTL.Milliseconds(), int64(tallyRetention.Seconds()), request.complete,
	}}
	for _, t := range request.tallies {
		c.args = append(c.args, uint64(t.process), exact(t.spent), t.queries)
	}
	return c
}

func (c *call) leaseReply() (*leaseReply, error) {
	n, err := c.numbers(5)
	if err != nil {
		return nil, err
	}
	return &leaseReply{
		total: count{USD(n[0]), n[1]}, leased: USD(n[2]), elsewhere: USD(n[3]), lowestCap: USD(n[4]), tallies: talliesOf(n[5:]),
	}, nil
}

// meterCall is answered with the microseconds until the meter is full again.
func meterCall(id meterID, costs, age time.Duration) *call {
	key := fmt.Sprintf("%srate:%x", redisPrefix, id.account)
	if id.perCaller {
		key += fmt.Sprintf(":%x", IDOf(slices.Concat(id.account[:], id.caller[:])))
	}
	return &call{script: rateScript, keys: []string{key}, args: []any{costs.Microseconds(), max(0, age.Microseconds())}}
}

// Probe runs the rate script on a meter of no account, and says how long that took.
func Probe(ctx context.Context, redisURL string) (summary string, err error) {
	client, err := redisconn.Open(redisURL)
	if err != nil {
		return "", err
	}
	defer client.Close()
	probe, start := meterCall(meterID{}, 0, 0), time.Now()
	runCalls(ctx, client, probe)
	if _, err := probe.result.Int64(); err != nil {
		return "", fmt.Errorf("running a script in Redis: %w", err)
	}
	return fmt.Sprintf("ran a script in %s", time.Since(start).Round(100*time.Microsecond)), nil
}
