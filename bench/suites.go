//go:build linux

package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"log"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"graphgateway/internal/devnet"
)

var direct = contender{name: "indexer"}

// The reference pays one default price whatever the query, so it would be refused
// if both root fields of devnet.Query were charged.
const freeMeta = "query { _meta } => 0;\n"

// cheapModel differs for each indexer, so that none is priced for free.
func cheapModel(indexer int) string {
	return fmt.Sprintf("%sdefault => 0.00001%04d;", freeMeta, indexer)
}

// threeIndexers fit one budget, so that every gateway asks all of them.
func threeIndexers() []devnet.IndexerSpec {
	specs := make([]devnet.IndexerSpec, 3)
	for i := range specs {
		specs[i] = devnet.IndexerSpec{Latency: time.Duration(5+3*i) * time.Millisecond, StakeGRT: 1e6, CostModel: cheapModel(i)}
	}
	return specs
}

// compare runs contenders in turn on one network.
func (b *bench) compare(ctx context.Context, options devnet.Options, w workload, contenders ...contender) (results, error) {
	network, err := devnet.Start(options)
	if err != nil {
		return nil, err
	}
	defer network.Close()
	return b.alternate(contenders, func(c contender) (result, error) { return b.trial(ctx, c, network, w, nil) })
}

func cpuOf(r result) float64 { return r.cpu }

func (b *bench) smallAnswers(ctx context.Context) error {
	// The lower rate shows latency without queues, where the full one fills the peer's CPU.
	for _, c := range []struct {
		rate int
		tls  *tls.Certificate
		goal float64
	}{{b.rate, b.certificate, 0.4}, {b.rate / 4, b.certificate, 0.5}, {b.rate, nil, 0.4}, {b.rate / 4, nil, 0.5}} {
		contenders, timed := b.gateways(), c.rate < b.rate
		if timed {
			contenders = append(contenders, direct)
		}
		all, err := b.compare(ctx, devnet.Options{Indexers: threeIndexers(), AnswerBytes: 1000, TLS: c.tls}, workload{rate: c.rate, duration: b.window}, contenders...)
		if err != nil {
			return err
		}
		at := fmt.Sprintf(", 1 KB, %d/s, TLS %t", c.rate, c.tls != nil)
		b.table.compare("CPU per query, µs"+at, all, cpuOf, goal{"peer", c.goal})
		if !timed {
			continue
		}
		for _, gateway := range b.gateways() {
			for turn, base := range all[direct.name] {
				if base.failed > 0 {
					return fmt.Errorf("%g queries straight to an indexer failed, so there is no latency to compare with", base.failed)
				}
				run := &all[gateway.name][turn]
				run.p50, run.p99 = run.p50-base.p50, run.p99-base.p99
			}
		}
		b.table.compare("Added latency p50, ms"+at, all, func(r result) float64 { return r.p50 }, goal{against: "peer"})
		b.table.compare("Added latency p99, ms"+at, all, func(r result) float64 { return r.p99 }, goal{"peer", 0.5})
	}
	return nil
}

func (b *bench) largeAnswers(ctx context.Context) error {
	const blockTime = 250 * time.Millisecond // both gateways ask a second indexer that is a block behind, but no third
	for _, c := range []struct {
		name  string
		apart time.Duration
		goal  float64
	}{{"equal", 0, 0.4}, {"differing", blockTime, 0.6}} {
		indexers, rate := threeIndexers(), max(b.rate/8, 1)
		for i := range indexers {
			indexers[i].Lag = time.Duration(i) * c.apart
		}
		all, err := b.compare(ctx, devnet.Options{Indexers: indexers, AnswerBytes: 100_000, BlockTime: blockTime, TLS: b.certificate}, workload{rate: rate, duration: b.window}, b.gateways()...)
		if err != nil {
			return err
		}
		b.table.compare(fmt.Sprintf("CPU per query, µs, 100 KB, %s, %d/s, TLS", c.name, rate), all, cpuOf, goal{"peer", c.goal})
	}
	return nil
}

// faults plays all scenarios at once, each gateway on a network of its own: at
// this rate they wait for indexers, not for the CPU.
func (b *bench) faults(ctx context.Context) error {
	scenarios := devnet.Scenarios()
	for _, scenario := range scenarios {
		for i := range scenario.Options.Indexers {
			spec := &scenario.Options.Indexers[i]
			spec.CostModel = freeMeta + spec.CostModel
		}
	}
	var mu sync.Mutex
	all := make([]results, len(scenarios))
	for i := range all {
		all[i] = results{}
	}
	for range b.runs {
		group, ctx := errgroup.WithContext(ctx)
		for i, scenario := range scenarios {
			for j, c := range b.gateways() {
				// Apart, so that the processes' periodic work does not fall together.
				delay := time.Duration(2*i+j) * 730 * time.Millisecond
				group.Go(func() error {
					time.Sleep(delay)
					r, err := b.play(ctx, c, scenario)
					mu.Lock()
					defer mu.Unlock()
					log.Printf("%s, %s: %+v", scenario.Name, c.name, r)
					all[i][c.name] = append(all[i][c.name], r)
					return err
				})
			}
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
	for i, scenario := range scenarios {
		latency := goal{"peer", 1}
		if scenario.Name == "best-three-hang" || scenario.Name == "two-hang-one-fails" {
			latency.ratio = 0.1
		}
		b.table.compare(scenario.Name+": failed or stale", all[i], func(r result) float64 { return r.failed + r.stale }, goal{"peer", 1})
		b.table.compare(scenario.Name+": p99, ms", all[i], func(r result) float64 { return r.p99 }, latency)
		b.table.compare(scenario.Name+": fees, µGRT", all[i], func(r result) float64 { return r.fees }, goal{"peer", 1})
	}
	return nil
}

func (b *bench) play(ctx context.Context, c contender, scenario devnet.Scenario) (result, error) {
	network, err := devnet.Start(scenario.Options)
	if err != nil {
		return result{}, err
	}
	defer network.Close()
	// The reference starts with its lowest fees, and takes this long to settle.
	w := workload{rate: 8, warmUp: 40 * time.Second, duration: scenario.Duration}
	return b.trial(ctx, c, network, w, func() { scenario.Play(ctx, network) })
}

func (b *bench) hedging(ctx context.Context) error {
	hedged, parallel := b.ours.with("fanout", "hedged"), b.ours
	parallel.name = "parallel"
	all, err := b.compare(ctx, devnet.Scenarios()[0].Options, workload{rate: b.rate / 4, duration: b.window}, hedged, parallel, direct)
	if err != nil {
		return err
	}
	b.table.compare("hedged: indexer requests", all, func(r result) float64 { return r.requests }, goal{"parallel", 1.2 / 3})
	b.table.compare("hedged: failed", all, func(r result) float64 { return r.failed }, goal{"parallel", 1})
	b.table.compare("hedged: p50, ms", all, func(r result) float64 { return r.p50 }, goal{against: "parallel"})
	b.table.compare("hedged: p99, ms", all, func(r result) float64 { return r.p99 }, goal{direct.name, 1}, goal{against: "parallel"})
	b.table.compare("hedged: CPU per query, µs", all, cpuOf, goal{against: "parallel"})
	b.table.compare("hedged: fees, µGRT", all, func(r result) float64 { return r.fees }, goal{against: "parallel"})
	return nil
}
