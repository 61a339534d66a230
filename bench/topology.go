//go:build linux

package main

import (
	"context"
	"fmt"
	"time"

	"graphgateway/internal/devnet"
)

// The gateway's defaults.
const (
	discoveryInterval = 30 * time.Second
	wholeReadEvery    = 120 * discoveryInterval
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

// churn makes news for the next read of the network subgraph, as the real one always has.
func churn(network *devnet.Network) {
	network.AddUnpublished(network.Indexers()[0])
	network.PublishVersionOn(7*24*time.Hour, network.Indexers()[0])
}

func (b *bench) topology(ctx context.Context) error {
	network, err := startTopology(1)
	if err != nil {
		return err
	}
	defer network.Close()
	// Long enough for one refresh under load.
	w := workload{rate: b.rate / 4, duration: 45 * time.Second, scrape: true, subgraphs: network.FillerSubgraphs()}
	all, err := b.alternate(b.gateways(), func(c contender) (result, error) {
		return b.trial(ctx, c, network, w, func() { churn(network) })
	})
	if err != nil {
		return err
	}
	b.table.compare("Peak memory, MB", all, func(r result) float64 { return r.peakMB }, goal{"peer", 0.5})
	b.table.compare("The same, were all of the binary resident", all, func(r result) float64 { return r.anonymousMB + r.binaryMB }, goal{"peer", 0.5})
	b.table.compare("Of that, not mapped from files", all, func(r result) float64 { return r.anonymousMB }, goal{against: "peer"})
	b.table.compare("Peak memory once the metrics are scraped, MB", all, func(r result) float64 { return r.scrapedMB }, goal{against: "peer"})
	b.table.compare(fmt.Sprintf("CPU per query, µs, real topology, %d/s", w.rate), all, cpuOf, goal{against: "peer"})
	return nil
}

// tenfold measures an idle gateway for four intervals with news in each, and so for a garbage
// collection. It adds their share of a whole read, for which it takes all the CPU of the start.
func (b *bench) tenfold(ctx context.Context) error {
	network, err := startTopology(10)
	if err != nil {
		return err
	}
	defer network.Close()
	all, err := b.alternate([]contender{b.ours}, func(c contender) (result, error) {
		r, err := b.start(ctx, c, network)
		if err != nil {
			return result{}, err
		}
		defer r.stop()
		time.Sleep(discoveryInterval / 2) // probes spread out, and the topology is saved
		start := r.cpuTime()
		for range 4 {
			churn(network)
			time.Sleep(discoveryInterval)
		}
		share := (r.cpuTime()-start).Seconds()/(4*discoveryInterval.Seconds()) + r.startupCPU.Seconds()/wholeReadEvery.Seconds()
		return result{cpu: 100 * share, peakMB: r.megabytes("VmHWM"), startupSeconds: r.startup.Seconds()}, ctx.Err()
	})
	if err != nil {
		return err
	}
	b.table.bound("10× topology: idle CPU, %", all["gateway"], cpuOf, 2)
	b.table.compare("10× topology: peak memory, MB", all, func(r result) float64 { return r.peakMB })
	b.table.compare("10× topology: start to first answer, s", all, func(r result) float64 { return r.startupSeconds })
	return nil
}
