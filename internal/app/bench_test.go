package app_test

import (
	"fmt"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// BenchmarkQueries loads a whole gateway on all CPUs, for -cpuprofile and -mutexprofile. The
// local network and the clients share the process, so its times mean little.
func BenchmarkQueries(b *testing.B) {
	for _, size := range []int{1000, 100_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			specs := make([]devnet.IndexerSpec, 3)
			for i := range specs {
				specs[i] = devnet.IndexerSpec{Lag: time.Duration(i) * time.Second, StakeGRT: 1e6, CostModel: "default => 0.00001;"}
			}
			g := gatewaytest.Start(b, devnet.Options{Indexers: specs, AnswerBytes: size}, func(s gatewaytest.Settings) {
				gatewaytest.Audited(s)
				s["store"] = "embedded"
			})
			b.SetParallelism(8)
			b.ResetTimer()
			b.RunParallel(func(next *testing.PB) {
				for next.Next() {
					if reply := g.Query(b, devnet.Query); reply.Header.Get("graph-indexer") == "" {
						b.Errorf("got %s", reply.Body)
					}
				}
			})
		})
	}
}
