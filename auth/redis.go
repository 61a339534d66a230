package auth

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
)

// redisStore speaks the layout in Redis.
type redisStore struct {
	client                redis.UniversalClient
	spend, rate, presence *redis.Script
}

func newRedisStore(client redis.UniversalClient) *redisStore {
	return &redisStore{client, redis.NewScript(spendLua), redis.NewScript(rateLua), redis.NewScript(presenceLua)}
}

// call is one run of a script and, after redisStore.run, its result.
type call struct {
	script *redis.Script
	keys   []string
	args   []any
	result *redis.Cmd
}

// run makes the calls in one round trip, or two if Redis has to be sent a script.
func (r *redisStore) run(ctx context.Context, calls []*call) {
	ctx, cancel := context.WithTimeout(ctx, redisconn.Timeout)
	defer cancel()
	pipe := r.client.Pipeline()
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

// announce lists this process as running. It returns the number of replicas,
// and whether Redis did not know this one.
func (r *redisStore) announce(ctx context.Context, self processID) (replicas int64, unknown bool, err error) {
	c := &call{script: r.presence, keys: []string{replicasKey}, args: []any{uint64(self), leaseTTL.Milliseconds()}}
	r.run(ctx, []*call{c})
	reply, err := c.numbers(2)
	if err != nil {
		return 0, false, err
	}
	return max(1, int64(reply[0])), reply[1] == 1, nil
}

func (r *redisStore) withdraw(ctx context.Context, self processID) error {
	return r.client.ZRem(ctx, replicasKey, uint64(self)).Err()
}

func (r *redisStore) leaseCall(id digest, request *leaseRequest) *call {
	exact := func(amount USD) uint64 { return uint64(min(amount, maxExact)) }
	// The braces put both keys on one node of a cluster.
	prefix := redisPrefix + "{" + id.String() + "}:" + request.month.String()
	c := &call{script: r.spend, keys: []string{prefix + ":tallies", prefix + ":leases"}, args: []any{
		uint64(request.tallies[0].process), exact(request.cap), exact(request.known), exact(request.reserved), exact(request.wanted),
		leaseTTL.Milliseconds(), int64(tallyRetention.Seconds()), request.complete,
	}}
	for _, t := range request.tallies {
		c.args = append(c.args, uint64(t.process), exact(t.spent), t.queries)
	}
	return c
}

func (c *call) leaseReply() (*leaseReply, error) {
	n, err := c.numbers(4)
	if err != nil {
		return nil, err
	}
	return &leaseReply{total: count{USD(n[0]), n[1]}, leased: USD(n[2]), elsewhere: USD(n[3]), tallies: talliesOf(n[4:])}, nil
}

func (r *redisStore) meterCall(id meterID, costs, age time.Duration) *call {
	key := redisPrefix + "rate:" + id.account.String()
	if id.perCaller {
		key += ":" + digestOf(slices.Concat(id.account[:], id.caller[:])).String()
	}
	return &call{script: r.rate, keys: []string{key}, args: []any{costs.Microseconds(), max(0, age.Microseconds())}}
}

func (c *call) meterReply() (ahead time.Duration, err error) {
	microseconds, err := c.result.Int64()
	return time.Duration(microseconds) * time.Microsecond, err
}
