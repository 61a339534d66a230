package devnet

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"graphgateway/internal/config"
	"graphgateway/tap"
)

var update = flag.Bool("update", false, "rewrite config.json")

// In memory the addresses are the fixed ones, so this needs none of them free.
func TestCommittedConfigIsThatOfFixedPorts(t *testing.T) {
	const path = "../../config.json"
	h := start(t, Options{FixedPorts: true, InMemory: true, KafkaAddr: "127.0.0.1:" + strconv.Itoa(portKafka)})
	generated, err := json.MarshalIndent(h.Config(), "", "  ")
	if err != nil {
		t.Fatal(err)
	}
	generated = append(generated, '\n')
	if *update {
		if err := os.WriteFile(path, generated, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	committed, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	want(t, "config.json (go test ./internal/devnet -update rewrites it)", string(committed), string(generated))
	if _, warnings, err := config.Load(path); err != nil || len(warnings) > 0 {
		t.Errorf("load: %v, warnings %q", err, warnings)
	}
	want(t, "signer", SignerKey, config.DevSignerKey)
}

func TestDownRefusesConnectionsAndComesBack(t *testing.T) {
	test := func(t *testing.T, h *harness, i *Indexer) {
		wantReply(t, h.ask(i, Query), http.StatusOK, "GRT")
		i.SetFault(FaultDown)
		if _, err := h.Dial(t.Context(), "tcp", i.port.Addr().String()); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("dial: %v, want a refusal", err)
		}
		if r := h.ask(i, Query); r.err == nil {
			t.Errorf("a kept connection still answers %d", r.status)
		}
		i.SetFault(FaultNone)
		wantReply(t, h.ask(i, Query), http.StatusOK, "GRT")
		want(t, "receipts", len(i.Receipts()), 2)
	}
	t.Run("in memory", func(t *testing.T) { onFakeTime(t, one(IndexerSpec{}), test) })
	t.Run("on sockets", func(t *testing.T) {
		h := start(t, one(IndexerSpec{}))
		test(t, h, h.Indexers()[0])
	})
}

func TestKafkaKeepsItsRecordsThroughAnOutage(t *testing.T) {
	h := start(t, Options{})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	connect := func(options ...kgo.Opt) *kgo.Client {
		client, err := kgo.NewClient(append(options, kgo.SeedBrokers(h.KafkaAddr()))...)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(client.Close)
		return client
	}
	producer := connect()
	if err := producer.ProduceSync(ctx, &kgo.Record{Topic: "gateway_queries", Value: []byte("kept")}).FirstErr(); err != nil {
		t.Fatal(err)
	}
	h.SetKafkaDown(true)
	if producer.Ping(ctx) == nil {
		t.Error("the broker answers while it is down")
	}
	h.SetKafkaDown(false)
	records := connect(kgo.ConsumeTopics("gateway_queries")).PollFetches(ctx).Records()
	if len(records) != 1 || string(records[0].Value) != "kept" {
		t.Errorf("read %v after the outage", records)
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for fragment, options := range map[string]Options{
		"block time":        {BlockTime: -time.Second},
		`named "twin"`:      {Indexers: []IndexerSpec{{Name: "twin"}, {Name: "twin"}}},
		"more pairs":        {Topology: Topology{Deployments: 2, Pairs: 3, Indexers: 1}},
		"fewer deployments": {Topology: Topology{Subgraphs: 2, Deployments: 1}},
		"not JSON":          {Indexers: []IndexerSpec{{CostGlobals: "{"}}},
		"negative":          {Topology: Topology{Indexers: -1}},
	} {
		if _, err := Start(options); err == nil || !strings.Contains(err.Error(), fragment) {
			t.Errorf("got %v, want an error with %q", err, fragment)
		}
	}
}

func TestEveryScenarioKeepsAGoodIndexerAndHasATrap(t *testing.T) {
	want(t, "scenarios", len(Scenarios()), 10)
	for _, scenario := range Scenarios() {
		t.Run(scenario.Name, func(t *testing.T) {
			scenario = scenario.Scaled(24 * time.Second)
			onFakeTime(t, scenario.Options, func(t *testing.T, h *harness, best *Indexer) {
				h.client.Timeout = time.Second
				first := h.Deployment()
				known := map[*Indexer]tap.Receipt{}
				for _, i := range h.Indexers() {
					known[i] = h.receipt(i, first)
				}
				want(t, "indexers", len(known), 10)
				good := func(i *Indexer) bool {
					r := h.pay(i, known[i], Query)
					allocation, _ := known[i].Collection.Allocation()
					var indexed struct{ Number uint64 }
					_ = json.Unmarshal([]byte(r.header.Get("graph-indexed")), &indexed)
					return h.attested(r, allocation, first) && h.Head().Number-indexed.Number <= 1
				}
				go scenario.Play(t.Context(), h.Network)
				want(t, "the best is good at first", good(best), true)
				time.Sleep(6 * time.Second)
				synctest.Wait()
				if scenario.Name == "new-version" {
					want(t, "versions", len(h.subgraph.versions), 2)
				} else {
					want(t, "the best is good after the onset", good(best), false)
				}
				want(t, "the last is good after the onset", good(h.Indexers()[9]), true)
				time.Sleep(scenario.Duration)
				want(t, "a new version is synced", h.Deployment() != first, scenario.Name == "new-version")
			})
		})
	}
}

func BenchmarkPaidQuery(b *testing.B) {
	for _, size := range []int{1000, 100_000} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			options := one(IndexerSpec{CostModel: flatPrice("0.00004")})
			options.AnswerBytes = size
			h := start(b, options)
			i, body := h.Indexers()[0], request(Query)
			url, header := queryURL(i.URL(), h.Deployment()), h.sign(h.receipt(i, h.Deployment()))
			r := httptest.NewRequest(http.MethodPost, url, nil)
			r.Header.Set("tap-receipt", header)
			b.ReportAllocs()
			for b.Loop() {
				r.Body = io.NopCloser(strings.NewReader(body))
				w := &httptest.ResponseRecorder{}
				if i.ServeHTTP(w, r); w.Code != http.StatusOK {
					b.Fatalf("status %d", w.Code)
				}
			}
		})
	}
}

func BenchmarkTenTimesTheRealNetwork(b *testing.B) {
	options := Options{NoKafka: true, Topology: Topology{160_000, 260_000, 125_000, 1000}}
	b.Run("start", func(b *testing.B) {
		for b.Loop() {
			start(b, options).Close()
		}
	})
	b.Run("page", func(b *testing.B) {
		h := start(b, options)
		for b.Loop() {
			if got := len(h.allSubgraphs(500)); got != 160_001 {
				b.Fatalf("%d subgraphs", got)
			}
		}
	})
}
