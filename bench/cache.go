//go:build linux

package main

import (
	"context"
	"fmt"
	"time"

	"graphgateway/internal/devnet"
)

func (b *bench) caching(ctx context.Context) error {
	options := devnet.Options{Indexers: threeIndexers(), AnswerBytes: 1000, TLS: b.certificate}
	contenders, uncached := b.gateways(), b.ours
	contenders[0], uncached.name = b.ours.with("cache", struct{}{}), "uncached"

	// The chain moves, so the figure includes the search that each block needs.
	hits, err := b.compare(ctx, options, workload{rate: b.rate, warmUp: time.Second, duration: b.window}, contenders...)
	if err != nil {
		return err
	}
	at := fmt.Sprintf(", 1 KB, %d/s", b.rate)
	b.table.compare("cache, one query: CPU per query, µs"+at, hits, cpuOf, goal{"peer", 0.1})
	b.table.compare("cache, one query: hits, %", results{"gateway": hits["gateway"]}, func(r result) float64 { return 100 * r.hits })

	// Indexers must run and sign each of these, so the full rate would fill their CPU.
	w := workload{rate: b.rate / 2, warmUp: time.Second, duration: b.window, distinctEvery: 5}
	mixed, err := b.compare(ctx, options, w, contenders...)
	if err != nil {
		return err
	}
	at = fmt.Sprintf(", 1 KB, %d/s", w.rate)
	b.table.compare("cache, four in five repeated: CPU per query, µs"+at, mixed, cpuOf, goal{"peer", 0.2})
	b.table.compare("cache, four in five repeated: receipts", mixed, func(r result) float64 { return r.requests }, goal{"peer", 0.2})

	w.distinctEvery = 1
	misses, err := b.compare(ctx, options, w, contenders[0], uncached)
	if err != nil {
		return err
	}
	b.table.compare("cache, distinct queries: CPU per query, µs"+at, misses, cpuOf, goal{uncached.name, 1.05})
	// A gateway that bypassed its cache would meet the goal above.
	b.table.bound("cache, distinct queries: not a miss, %", misses["gateway"], func(r result) float64 { return 100 * (1 - r.misses) }, 0)
	return nil
}
