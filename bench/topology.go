//go:build linux

package main

import (
	"context"
	"fmt"
	"time"

	"graphgateway/internal/devnet"
)

// startTopology starts a network of so many times the real one's size.
func startTopology(scale int) (*devnet.Network, error) {
	network, err := devnet.Start(devnet.Options{Indexers: threeIndexers(), AnswerBytes: 1000, Topology: devnet.Topology{
		Subgraphs: 16_000 * scale, Deployments: 26_000 * scale, Pairs: 12_500 * scale, Indexers: 100 * scale,
	}})
	if err != nil {
		return nil, err
	}
	for i, indexer := range network.FillerIndexers() {
		indexer.SetCostModel(cheapModel(i))
	}
	return network, nil
}

func (b *bench) topologies(ctx context.Context) error {
	networks := map[bool]*devnet.Network{} // by contender.tenfold
	for tenfold, scale := range map[bool]int{false: 1, true: 10} {
		network, err := startTopology(scale)
		if err != nil {
			return err
		}
		defer network.Close()
		networks[tenfold] = network
	}
	// The goals of the tenfold size compare the gateway with itself.
	contenders := append(b.gateways(),
		contender{name: "10×", binary: b.ours.binary, tenfold: true},
		contender{name: "paused", binary: b.ours.binary, paused: true},
		contender{name: "10× paused", binary: b.ours.binary, tenfold: true, paused: true})
	all, err := b.alternate(contenders, func(c contender) (result, error) {
		network := networks[c.tenfold]
		// Long enough for one whole refresh under load.
		w := workload{rate: b.rate / 4, duration: 45 * time.Second, scrape: true, subgraphs: network.FillerSubgraphs()}
		if c.paused {
			w.duration = 2 * b.window
		}
		return b.trial(ctx, c, network, w, nil)
	})
	if err == nil {
		b.table.topologies(all, b.rate/4)
	}
	return err
}

func (t *table) topologies(all results, rate int) {
	peak, scraped := func(r result) float64 { return r.peakMB }, func(r result) float64 { return r.scrapedMB }
	t.compare("Peak memory, MB, 1× topology", all, peak, goal{"peer", 0.5})
	t.compare("Of that, not mapped from files", all, func(r result) float64 { return r.anonymousMB }, goal{against: "peer"})
	t.compare("Peak memory once the metrics are scraped, MB", all, scraped, goal{against: "peer"})
	t.compare(fmt.Sprintf("CPU per query, µs, 1× topology, %d/s", rate), all, cpuOf, goal{against: "peer"})

	grown, growth, level := results{"gateway": all["10×"], "1×": all["gateway"]}, goal{"1×", 10}, goal{"1×", 1.1}
	t.compare("10× topology: CPU per query, discovery paused, µs", results{"gateway": all["10× paused"], "1×": all["paused"]}, cpuOf, level)
	t.compare("10× topology: CPU per query, discovery included, µs", grown, cpuOf, level)
	t.compare("10× topology: peak memory, MB", grown, peak, growth)
	t.compare("10× topology: CPU of a first read and probes, s", grown, func(r result) float64 { return r.startupCPU }, growth)
	t.compare("10× topology: start to first answer, s", grown, func(r result) float64 { return r.startupSeconds }, growth)
	t.compare("10× topology: time of a read, s", grown, func(r result) float64 { return r.refreshSeconds }, growth)
}
