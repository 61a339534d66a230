package x402

import (
	"context"
	_ "embed"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"graphgateway/graph"
	"graphgateway/internal/lib/redisconn"
)

// redisPrefix carries the version of the layout that claim.lua describes.
const redisPrefix = "gw:1:x402:"

//go:embed claim.lua
var claimLua string

// redisClaims shares claims between replicas.
type redisClaims struct {
	client redis.UniversalClient
	script *redis.Script
	token  string
}

func newRedisClaims(url string, dial redisconn.Dial, offer Offer) (*redisClaims, error) {
	client, err := redisconn.OpenOn(url, dial)
	if err != nil {
		return nil, err
	}
	return &redisClaims{client, redis.NewScript(claimLua), offer.Network + ":" + graph.Address(offer.Asset).String()}, nil
}

// keys share the part in braces, which keeps them on one node of a cluster.
func (r *redisClaims) keys(c claim) (used, unpaid string) {
	payer := redisPrefix + "{" + r.token + ":" + graph.Address(c.payer).String() + "}:"
	return payer + c.nonce.String(), payer + "unpaid"
}

func (r *redisClaims) take(ctx context.Context, c claim, keep, unpaidFor time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, redisconn.Timeout)
	defer cancel()
	used, unpaid := r.keys(c)
	result, err := r.script.Run(ctx, r.client, []string{used, unpaid},
		c.nonce.String(), keep.Milliseconds(), unpaidFor.Milliseconds(), MaxUnpaid).Text()
	switch {
	case err != nil:
		return fmt.Errorf("redis: %w", err)
	case result == "taken":
		return nil
	case result == "unpaid":
		return errTooManyUnpaid
	default:
		return errReplayed
	}
}

func (r *redisClaims) paid(ctx context.Context, c claim) error {
	ctx, cancel := context.WithTimeout(ctx, redisconn.Timeout)
	defer cancel()
	_, unpaid := r.keys(c)
	return r.client.ZRem(ctx, unpaid, c.nonce.String()).Err()
}

func (r *redisClaims) release(ctx context.Context, c claim) error {
	ctx, cancel := context.WithTimeout(ctx, redisconn.Timeout)
	defer cancel()
	used, unpaid := r.keys(c)
	pipe := r.client.Pipeline()
	pipe.ZRem(ctx, unpaid, c.nonce.String())
	pipe.Del(ctx, used)
	_, err := pipe.Exec(ctx)
	return err
}

func (r *redisClaims) close() { _ = r.client.Close() } // nothing is left to send
