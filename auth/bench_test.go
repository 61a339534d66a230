//go:build unix

package auth

import (
	"bytes"
	"fmt"
	"runtime"
	"syscall"
	"testing"
)

func keyListOf(keys int) []byte {
	body := bytes.NewBufferString(`{"api_keys":[`)
	for n := range keys {
		fmt.Fprintf(body, `{"id":%d,"key":%q,"user_address":"0x%040x","query_status":"ACTIVE"},`, n, numberedKey(n), n)
	}
	body.Truncate(body.Len() - 1)
	return append(body.Bytes(), "]}"...)
}

func load(b *testing.B, body []byte) *keyTable {
	b.Helper()
	list, err := readKeyList(bytes.NewReader(body))
	if err != nil {
		b.Fatal(err)
	}
	return list.table
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// timeCPU reports processor time, which says more than the clock on a busy machine.
func timeCPU(b *testing.B) (stop func()) {
	used := func() int64 {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			b.Fatal(err)
		}
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	start := used()
	return func() { b.ReportMetric(float64(used()-start)/float64(b.N), "cpu-ns/op") }
}

func BenchmarkLoadMillionKeys(b *testing.B) {
	body := keyListOf(1e6)
	before := liveHeap()
	var table *keyTable
	stop := timeCPU(b)
	for b.Loop() {
		table = load(b, body)
	}
	stop()
	b.ReportMetric((liveHeap()-before)/float64(table.size.Load()), "B/key")
	runtime.KeepAlive(body)
	runtime.KeepAlive(table)
}

// BenchmarkQuery is all that one query asks of this package, with every limit
// set and the same thousand keys in use.
func BenchmarkQuery(b *testing.B) {
	const inUse = 1000
	var tokens [inUse]string
	for n := range tokens {
		tokens[n] = numberedKey(n)
	}
	for _, keys := range []int{inUse, 1e6} {
		b.Run(fmt.Sprint("keys=", keys), func(b *testing.B) {
			s := newService(b, Options{Defaults: Limits{RatePerSecond: 1e9, RatePerCaller: 1e9, MonthlyCap: Dollars(1e6)}})
			s.keys.Store(load(b, keyListOf(keys)))
			runtime.GC()
			b.ReportAllocs()
			defer timeCPU(b)()
			for n := 0; b.Loop(); n++ {
				g, err := s.Authenticate(tokens[n%inUse], "")
				if err != nil || g.Admit(visitor) != nil || spend(g, 40_000) != nil {
					b.Fatal("refused")
				}
			}
		})
	}
}
