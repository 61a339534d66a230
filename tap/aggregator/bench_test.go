//go:build unix

package aggregator

import (
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"graphgateway/graph"
)

// measure returns the process's CPU time and the wall time that work takes.
func measure(work func()) (cpu, wall time.Duration) {
	used := func() time.Duration {
		var usage syscall.Rusage
		must(0, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before, began := used(), time.Now()
	work()
	return used() - before, time.Since(began)
}

// BenchmarkAggregate compares a zstd gRPC call of 10,000 receipts, from its bytes
// to the reply's, with recovering the same signatures on all cores.
func BenchmarkAggregate(b *testing.B) {
	server, list := must(New(testOptions())), receipts(1, 10_000)
	body, digests := compressed(encode(batch{receipts: list})), make([]graph.Hash, len(list))
	for i := range list {
		digests[i] = list[i].Digest(server.domain)
	}
	recoverAll := func() {
		var workers sync.WaitGroup
		cores := runtime.GOMAXPROCS(0)
		for first := range cores {
			workers.Go(func() {
				for i := first; i < len(list); i += cores {
					must(list[i].Signature.Recover(digests[i]))
				}
			})
		}
		workers.Wait()
	}
	var bareCPU, bareWall, callCPU, callWall time.Duration
	for b.Loop() {
		cpu, wall := measure(recoverAll)
		bareCPU, bareWall = bareCPU+cpu, bareWall+wall
		cpu, wall = measure(func() {
			if reply := serveDirectly(server, "application/grpc", agentPath, body); reply.Body.Len() == 0 {
				b.Fatal(reply.Header())
			}
		})
		callCPU, callWall = callCPU+cpu, callWall+wall
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(bareCPU.Seconds()*1000/float64(b.N), "bare-cpu-ms")
	b.ReportMetric(callCPU.Seconds()*1000/float64(b.N), "call-cpu-ms")
	b.ReportMetric(callCPU.Seconds()/bareCPU.Seconds(), "cpu-ratio")
	b.ReportMetric(callWall.Seconds()/bareWall.Seconds(), "wall-ratio")
}
