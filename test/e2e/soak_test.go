package e2e

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/postgrestest"
	"graphgateway/internal/testkit/redistest"
	"graphgateway/kafka"
)

const (
	soakVariable   = "GATEWAY_TEST_SOAK" // the number of queries
	fanoutVariable = "GATEWAY_TEST_SOAK_FANOUT"
	soakClients    = 24
	soakPhases     = 100
	subscribers    = 20
	subscriberKey  = "0123456789abcdef0123456789abcdef"
)

// TestSoak changes the indexers' faults a hundred times, and restarts Kafka, Redis and
// PostgreSQL ten times each, with the cache, audits and subscribers that come and go. The last
// indexer stays well, so every query can succeed.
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
	database := postgrestest.Start(t)
	g := startGatewayWith(t, "warn,gateway=info", writeConfig(t, network, func(s gatewaytest.Settings) {
		s["fanout"] = cmp.Or(os.Getenv(fanoutVariable), "parallel")
		s["store"], s["admin_token"] = database.URL(), adminToken
		s["cache"] = map[string]int{"max_bytes": 4 << 20} // so that it is soon full
		s["api_keys"] = []map[string]string{{"id": "soak", "key": devnet.APIKey}, {"key": subscriberKey}}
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
		case 7:
			database.Stop()
		case 8:
			database.Start()
		}
		unsubscribe := served.subscribe(t, g, network)
		served.send(t, g, network, queries/soakPhases)
		unsubscribe()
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
	audits, counted := gauge(t, g, `gw_cross_check_audits_total{result="agreed"}`), int64(queries)-served.refused.Load()
	t.Logf("%d from the cache or merged, %d pushes, %.0f audits that agreed", served.reused.Load(), served.pushes.Load(), audits)
	if served.reused.Load() == 0 || served.pushes.Load() == 0 || audits == 0 {
		t.Error("a part of the gateway was never used")
	}
	(&service{t: t}).await("exact usage", func() bool { return storedUsage(t, g) == counted })
	g.stopFlushed(t)
	count, seen := network.Totals()
	books.await(t, counted, seen)
	t.Logf("%d records; indexers saw %d receipts of %v wei; Kafka has %d of %v wei, of which %v were cut off in transit",
		len(books.ids), count, seen, books.receipts, books.all, books.cutOff)
	if books.repeats > 0 || seen.Cmp(books.all) > 0 || seen.Cmp(books.all.Sub(books.cutOff)) < 0 {
		t.Errorf("the books do not balance; %d records came twice", books.repeats)
	}
}

// tally counts the queries without a fresh answer. A refused one has no record.
type tally struct{ sent, failed, stale, refused, reused, pushes atomic.Int64 }

func storedUsage(t *testing.T, g *gateway) (queries int64) {
	var reply struct{ Usage []struct{ Queries int64 } }
	path := "/admin/usage?key=soak&from=" + time.Now().UTC().AddDate(0, 0, -1).Format(time.DateOnly)
	_ = json.Unmarshal(g.private.Do(t, http.MethodGet, path, "", "Authorization", "Bearer "+adminToken).Body, &reply) // an error counts as none
	for _, row := range reply.Usage {
		queries += row.Queries
	}
	return queries
}

func (c *tally) subscribe(t *testing.T, g *gateway, network *devnet.Network) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	for range subscribers {
		clients.Go(func() {
			request, _ := http.NewRequestWithContext(ctx, http.MethodPost, g.URL+gatewaytest.SubgraphPath(network), strings.NewReader(gatewaytest.Body("subscription "+devnet.Query)))
			request.Header = http.Header{"Accept": {"text/event-stream"}, "Authorization": {"Bearer " + subscriberKey}}
			response, err := g.HTTP.Do(request)
			if err != nil {
				return
			}
			defer response.Body.Close()
			for lines := bufio.NewScanner(response.Body); lines.Scan(); {
				if data, ok := bytes.CutPrefix(lines.Bytes(), []byte("data: ")); ok && ctx.Err() == nil {
					if answer, err := devnet.Inspect(data); err != nil || answer.Tampered {
						t.Errorf("a subscriber got %s", data)
					}
					c.pushes.Add(1)
				}
			}
		})
	}
	return func() { cancel(); clients.Wait() }
}

func (c *tally) send(t *testing.T, g *gateway, network *devnet.Network, queries int) {
	var sent atomic.Int64
	var clients sync.WaitGroup
	for range soakClients {
		clients.Go(func() {
			for sent.Add(1) <= int64(queries) && !t.Failed() {
				body := gatewaytest.Body(devnet.Query)
				if n := c.sent.Add(1); n%4 == 0 { // so that indexers and the cache's evictions have work too
					body = fmt.Sprintf(`{"query":%q,"variables":{"n":%d}}`, devnet.Query, n)
				}
				reply := g.Do(t, http.MethodPost, gatewaytest.SubgraphPath(network), body)
				if status := reply.Header.Get("graph-cache"); status == "hit" || status == "merged" {
					c.reused.Add(1)
				}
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
	match := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(name) + ` (\S+)$`).FindSubmatch(g.private.Do(t, http.MethodGet, "/metrics", "").Body)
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

	ofClients    int64 // the distinct records of the soak's own key
	mu           sync.Mutex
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
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, repeated := b.ids[query.RecordID]; repeated {
		b.repeats++
	} else if query.APIKey == devnet.APIKey {
		b.ofClients++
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

// await closes the books once they hold so many clients' queries, and the fees that indexers saw.
func (b *books) await(t *testing.T, queries int64, fees graph.Wei) {
	for {
		b.mu.Lock()
		held, all := b.ofClients, b.all
		b.mu.Unlock()
		if held >= queries && all.Cmp(fees) >= 0 {
			break
		}
		select {
		case <-b.grew:
		case <-time.After(patience):
			t.Fatalf("only %d of %d queries, and %v of %v wei, reached Kafka", held, queries, all, fees)
		}
	}
	b.stop()
	<-b.closed
}
