package app

import "graphgateway/internal/answers/live"

// liveOptions leave the cache out of polls, which would otherwise be given their own last answer.
func (g *Gateway) liveOptions() live.Options {
	return live.Options{Dispatcher: g.dispatcher, Keys: g.keys, Strained: g.gate.Strained, Limits: live.Limits(g.cfg.Limits.Subscriptions), Metrics: g.registry}
}
