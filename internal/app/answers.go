package app

import "graphgateway/internal/answers"

func (g *Gateway) answerOptions() answers.Options {
	options := answers.Options{Dispatcher: g.dispatcher, Metrics: g.registry}
	if cache := g.cfg.Cache; cache != nil {
		options.Cache = &answers.CacheOptions{
			MaxBytes: cache.MaxBytes, Latest: cache.Latest, FinalAfter: cache.FinalAfter, FinalAfterByChain: cache.FinalAfterByChain,
		}
	}
	return options
}
