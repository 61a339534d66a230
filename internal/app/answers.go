package app

import (
	"github.com/redis/go-redis/v9"

	"graphgateway/internal/answers"
	"graphgateway/internal/answers/monotonic"
	"graphgateway/internal/lib/redisconn"
)

func (g *Gateway) answerOptions() answers.Options {
	options := answers.Options{Dispatcher: g.dispatcher, Metrics: g.registry}
	if cache := g.cfg.Cache; cache != nil {
		options.Cache = &answers.CacheOptions{
			MaxBytes: cache.MaxBytes, Latest: cache.Latest, FinalAfter: cache.FinalAfter, FinalAfterByChain: cache.FinalAfterByChain,
		}
	}
	return options
}

func (g *Gateway) monotonicOptions(shared redis.UniversalClient) monotonic.Options {
	return monotonic.Options{Serve: g.answers.Serve, Resolver: g.dispatcher, Redis: shared, Logger: g.env.Logs.For("monotonic"), Metrics: g.registry}
}

// openRedis returns nil if the config names no Redis.
func (g *Gateway) openRedis() (redis.UniversalClient, error) {
	if g.cfg.RedisURL.IsZero() {
		return nil, nil
	}
	return redisconn.OpenOn(g.cfg.RedisURL.Reveal(), g.env.Dial)
}
