package main

import (
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func TestDisputeAcceptsWhatAnAuditKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var indexers []devnet.IndexerSpec
		for _, name := range []string{"a", "b", "c"} {
			indexers = append(indexers, devnet.IndexerSpec{Name: name, Latency: 20 * time.Millisecond, StakeGRT: 1e6, CostModel: "default => 0.00001;"})
		}
		dataDir := t.TempDir()
		g := gatewaytest.Start(t, devnet.Options{InMemory: true, Indexers: indexers}, func(s gatewaytest.Settings) {
			gatewaytest.Audited(s)
			s["data_dir"] = dataDir
		})
		culprit := g.Net.Indexers()[0]
		culprit.SetFault(devnet.FaultDropsRow)
		for range 20 {
			g.Query(t, devnet.Query)
			time.Sleep(time.Second)
		}
		entries, err := evidence.List(dataDir)
		if err != nil || len(entries) != 1 {
			t.Fatalf("got %v, %v", entries, err)
		}
		output, err := runDispute(t, evidence.Path(dataDir, entries[0].ID))
		wantOutcome(t, output, err, `(?s)\(blamed\): the hashes match[^\n]*`+culprit.ID().String()+".*2 of the other answers contradict", 1, 1)
	})
}
