package e2e

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/redistest"
	"graphgateway/kafka"
)

const (
	soakVariable   = "GATEWAY_TEST_SOAK" // the number of queries
	fanoutVariable = "GATEWAY_TEST_SOAK_FANOUT"
	soakClients    = 24
	soakPhases     = 100
)

// TestSoak changes the indexers' faults a hundred times, and restarts Kafka and
// Redis ten times each. The last indexer stays well, so every query can succeed.
func TestSoak(t *testing.T) {
	total, _ := strconv.Atoi(os.Getenv(soakVariable))
	if total < soakPhases {
		t.Skip("set " + soakVariable + " to the number of queries")
	}
	specs := make([]devnet.IndexerSpec, 8)
	for i := range specs {
		specs[i] = devnet.IndexerSpec{Latency: time.Duration(i) * time.Millisecond, StakeGRT: 1e6, CostModel: "default => 0.00001;"}
	}
	network, redis := gatewaytest.Network(t, devnet.Options{Indexers: specs}), redistest.Start(t)
	g := startGatewayWith(t, "warn,gateway=info", writeConfig(t, network, func(s gatewaytest.Settings) {
		s["fanout"] = cmp.Or(os.Getenv(fanoutVariable), "parallel")
		s["redis"], s["key_defaults"] = map[string]string{"url": redis.URL()}, map[string]int{"rate_limit_per_second": 1e6, "monthly_cap_usd": 1e6}
	}))
	queries := total / soakPhases * soakPhases
	books := keepBooks(t, network.KafkaAddr())
	var served tally

	random := rand.New(rand.NewPCG(1, 2))
	faults := []devnet.Fault{
		devnet.FaultNone, devnet.FaultNone, devnet.FaultNone, devnet.FaultHang, devnet.FaultDown, devnet.Fault5xx, devnet.FaultJunk, devnet.FaultStoreError,
		devnet.FaultStaleAnswers, devnet.FaultFalseHead, devnet.FaultForged, devnet.FaultAltered, devnet.FaultNoAttestation, devnet.FaultNoEscrow,
	}
	var heap, goroutines []float64
	for phase := range soakPhases {
		for range 2 {
			network.Indexers()[random.IntN(len(specs)-1)].SetFault(faults[random.IntN(len(faults))])
		}
		switch phase % 10 {
		case 2, 3:
			network.SetKafkaDown(phase%10 == 2)
		case 5:
			redis.Kill()
		case 6:
			redis.Restart()
		}
		served.send(t, g, network, queries/soakPhases)
		if phase%10 == 9 {
			// The collector's goal follows the live heap, without the noise of garbage.
			heap, goroutines = append(heap, gauge(t, g, "go_memstats_next_gc_bytes")/1e6), append(goroutines, gauge(t, g, "go_goroutines"))
			t.Logf("after %d queries: heap goal %.0f MB, resident %.0f MB, %.0f goroutines", (phase+1)*queries/soakPhases,
				heap[len(heap)-1], gauge(t, g, "process_resident_memory_bytes")/1e6, goroutines[len(goroutines)-1])
		}
		if t.Failed() {
			t.FailNow()
		}
	}
	if early, late := max(heap[0], heap[1], heap[2]), min(heap[8], heap[9]); late > 1.25*early {
		t.Errorf("the heap grew: %v MB", heap)
	}
	if early, late := max(goroutines[0], goroutines[1], goroutines[2]), min(goroutines[8], goroutines[9]); late > 1.5*early {
		t.Errorf("goroutines grew: %v", goroutines)
	}
	t.Logf("%d queries: %d failed, %d stale, %d refused", queries, served.failed.Load(), served.stale.Load(), served.refused.Load())
	// The good indexer can be backing off, after a stall of the machine.
	if bad := served.failed.Load() + served.stale.Load() + served.refused.Load(); bad > int64(queries/1000) {
		t.Errorf("%d queries got no fresh answer", bad)
	}
	books.await(t, int64(queries)-served.refused.Load())
	g.Stop(t)
	count, seen := network.Totals()
	t.Logf("%d records; indexers saw %d receipts of %v wei; Kafka has %d of %v wei, of which %v were cut off in transit",
		len(books.ids), count, seen, books.receipts, books.all, books.cutOff)
	if books.repeats > 0 || seen.Cmp(books.all) > 0 || seen.Cmp(books.all.Sub(books.cutOff)) < 0 {
		t.Errorf("the books do not balance; %d records came twice", books.repeats)
	}
}

// tally counts the queries without a fresh answer. A refused one has no record.
type tally struct{ failed, stale, refused atomic.Int64 }

func (c *tally) send(t *testing.T, g *gateway, network *devnet.Network, queries int) {
	var sent atomic.Int64
	var clients sync.WaitGroup
	for range soakClients {
		clients.Go(func() {
			for sent.Add(1) <= int64(queries) && !t.Failed() {
				reply := g.Post(t, gatewaytest.SubgraphPath(network), devnet.Query)
				switch answered := reply.Header.Get("graph-indexer") != ""; {
				case answered && reply.Answer(t).Block+600 < network.Head().Number:
					c.stale.Add(1)
				case answered:
				case reply.Failure() != nil && reply.Failure().Extensions.Code == "BAD_INDEXERS":
					c.failed.Add(1)
				default:
					c.refused.Add(1)
				}
			}
		})
	}
	clients.Wait()
}

func gauge(t *testing.T, g *gateway, name string) float64 {
	match := regexp.MustCompile(`(?m)^` + name + ` (\S+)$`).FindSubmatch(g.private.Do(t, http.MethodGet, "/metrics", "").Body)
	if match == nil {
		t.Fatal("there is no metric ", name)
	}
	value, _ := strconv.ParseFloat(string(match[1]), 64)
	return value
}

// books add up gateway_queries as it is written, since the broker keeps only so much.
type books struct {
	ids               map[string]struct{}
	repeats, receipts int
	all               graph.Wei
	cutOff            graph.Wei // sent, but perhaps never read by the indexer

	distinct     atomic.Int64
	grew, closed chan struct{}
	stop         context.CancelFunc
}

var cutOff = regexp.MustCompile(`^Timeout$|^BadResponse\(failed to read response`)

func keepBooks(t *testing.T, broker string) *books {
	ctx, stop := context.WithCancel(t.Context())
	b := &books{ids: map[string]struct{}{}, grew: make(chan struct{}, 1), closed: make(chan struct{}), stop: stop}
	options := kafka.FollowOptions{Settings: plainSettings(t, broker), Topic: kafka.TopicQueries, OnRecord: func(record kafka.Record) {
		query, _, err := kafka.DecodeQuery(record)
		if err != nil {
			t.Error(err)
			return
		}
		b.add(query)
		b.distinct.Store(int64(len(b.ids)))
		select {
		case b.grew <- struct{}{}:
		default:
		}
	}}
	go func() {
		defer close(b.closed)
		if err := kafka.Follow(ctx, options); err != nil {
			t.Error(err)
		}
	}()
	t.Cleanup(func() { <-b.closed })
	return b
}

func (b *books) add(query *kafka.Query) {
	if _, repeated := b.ids[query.RecordID]; repeated {
		b.repeats++
	}
	b.ids[query.RecordID] = struct{}{}
	for _, attempt := range query.Attempts {
		if b.all = b.all.Add(attempt.Fee); !attempt.Fee.IsZero() {
			b.receipts++
		}
		if cutOff.MatchString(attempt.Result) {
			b.cutOff = b.cutOff.Add(attempt.Fee)
		}
	}
}

// await closes the books once they hold so many queries.
func (b *books) await(t *testing.T, queries int64) {
	for b.distinct.Load() < queries {
		select {
		case <-b.grew:
		case <-time.After(patience):
			t.Fatalf("only %d of %d queries reached Kafka", b.distinct.Load(), queries)
		}
	}
	b.stop()
	<-b.closed
}
