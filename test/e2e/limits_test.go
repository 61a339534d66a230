package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"google.golang.org/protobuf/proto"

	"graphgateway/auth"
	"graphgateway/internal/devnet"
	"graphgateway/internal/pb/keyspb"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/kafkatest"
	"graphgateway/internal/testkit/redistest"
)

const (
	overCap    = "auth error: spend limit exceeded for this API key"
	unknownKey = "auth error: API key not found"
	rotatedKey = "fedcba9876543210fedcba9876543210"

	feeTargetUSD = 40e-6 // also the most that one receipt is worth
	grtPerUSD    = 10.0

	loadPace = 25 * time.Millisecond
)

// keyed is a local network with quick indexers, queried with the network's key.
type keyed struct {
	*testing.T
	network *devnet.Network
}

func newKeyed(t *testing.T, indexers int) keyed {
	t.Parallel()
	return keyed{t, gatewaytest.Network(t, devnet.Options{Indexers: devnet.DefaultIndexers()[:indexers]})}
}

func (k keyed) config(more gatewaytest.Settings) string {
	return writeConfig(k.T, k.network, func(settings gatewaytest.Settings) {
		settings["query_fees_target"], settings["exchange_rate_provider"] = feeTargetUSD, grtPerUSD
		settings["cross_check"] = gatewaytest.Settings{"budget_share": 0} // every receipt is then a key's
		for name, value := range more {
			settings[name] = value
		}
	})
}

// replicas starts three gateways on one real Redis.
func (k keyed) replicas(limits gatewaytest.Settings) (*redistest.Server, []*gateway) {
	redis := redistest.StartReal(k.T)
	var replicas []*gateway
	for range 3 {
		replicas = append(replicas, startGateway(k.T, k.config(gatewaytest.Settings{"key_defaults": limits, "redis": gatewaytest.Settings{"url": redis.URL()}})))
	}
	k.awaitMetric(replicas, "gw_redis_replicas 3")
	return redis, replicas
}

func (k keyed) query(g *gateway, key string) gatewaytest.Reply {
	return g.Post(k.T, gatewaytest.SubgraphPath(k.network), devnet.Query, "Authorization", "Bearer "+key)
}

func (k keyed) usage(g *gateway, key string) (usage auth.Usage) {
	reply := g.Do(k.T, http.MethodGet, "/api/usage", "", "Authorization", "Bearer "+key)
	if err := json.Unmarshal(reply.Body, &usage); err != nil || usage.Month == "" {
		k.Fatalf("usage: %s", reply.Body)
	}
	return usage
}

// paid is what the indexers have seen, whatever the gateways count.
func (k keyed) paid() (receipts int, usd float64) {
	for _, indexer := range k.network.Indexers() {
		count, wei := indexer.Totals()
		receipts, usd = receipts+count, usd+wei.GRT()/grtPerUSD
	}
	return receipts, usd
}

func (k keyed) until(what string, holds func() bool) {
	k.Helper()
	tick, timeout := time.Tick(50*time.Millisecond), time.After(patience)
	for !holds() {
		select {
		case <-tick:
		case <-timeout:
			k.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (k keyed) awaitMetric(replicas []*gateway, line string) {
	k.Helper()
	for _, g := range replicas {
		k.until(line, func() bool {
			return strings.Contains(string(g.private.Do(k.T, http.MethodGet, "/metrics", "").Body), "\n"+line+"\n")
		})
	}
}

// awaitUsage waits until g reports the queries, and the fees that the indexers saw.
func (k keyed) awaitUsage(g *gateway, key string, queries uint64) {
	k.Helper()
	k.until(fmt.Sprintf("usage shows %d queries and their fees", queries), func() bool {
		usage := k.usage(g, key)
		receipts, usd := k.paid()
		// Each fee is rounded up to a billionth of a dollar.
		return usage.Queries == queries && math.Abs(usage.SpentUSD-usd) <= float64(receipts+1)*1e-9
	})
}

// load sends 40 queries a second to the replicas in turn, not waiting for
// answers, until stop is called.
func (k keyed) load(replicas []*gateway, judge func(gatewaytest.Reply)) (stop func()) {
	var running sync.WaitGroup
	done, slots := make(chan struct{}), make(chan struct{}, 128)
	running.Go(func() {
		for n, tick := 0, time.Tick(loadPace); ; n++ {
			slots <- struct{}{}
			running.Go(func() {
				defer func() { <-slots }()
				judge(k.query(replicas[n%len(replicas)], devnet.APIKey))
			})
			select {
			case <-tick:
			case <-done:
				return
			}
		}
	})
	stop = sync.OnceFunc(func() {
		close(done)
		running.Wait()
	})
	k.Cleanup(stop)
	return stop
}

func refusal(reply gatewaytest.Reply) string {
	if failure := reply.Failure(); failure != nil {
		return failure.Message
	}
	return ""
}

func TestThreeReplicasHoldOneRateLimit(t *testing.T) {
	const rate = 8
	k := newKeyed(t, 1)
	_, replicas := k.replicas(gatewaytest.Settings{"rate_limit_per_second": rate})
	var served, refused atomic.Int64
	start := time.Now()
	stop := k.load(replicas, func(reply gatewaytest.Reply) {
		switch {
		case reply.Status == http.StatusTooManyRequests && reply.Header.Get("Retry-After") != "":
			refused.Add(1)
		case reply.Failure() == nil:
			served.Add(1)
		default:
			t.Errorf("status %d: %s", reply.Status, reply.Body)
		}
	})
	// Counted in queries, since none are sent while the machine is paused.
	const sending = 12 * time.Second
	k.until("the queries are answered", func() bool { return t.Failed() || served.Load()+refused.Load() >= int64(sending/loadPace) })
	stop()
	// The limit allows one second's queries at once, and then its rate.
	least, most := rate*(sending.Seconds()+1), rate*(time.Since(start).Seconds()+1)
	t.Logf("%d served and %d refused; the limit allows %.0f", served.Load(), refused.Load(), least)
	// A stall of the machine moves the count, so this only tells one limit from two or
	// three. auth's tests hold it to 5% on fake time.
	if got := float64(served.Load()); got < 0.7*least || got > 1.4*most {
		t.Errorf("%g served, want about %.0f to %.0f", got, least, most)
	}
	if receipts, _ := k.paid(); receipts != int(served.Load()) {
		t.Errorf("%d receipts for %d served queries", receipts, served.Load())
	}
}

func TestThreeReplicasHoldOneCap(t *testing.T) {
	const monthlyCap = 150 * feeTargetUSD
	k := newKeyed(t, 3)
	_, replicas := k.replicas(gatewaytest.Settings{"monthly_cap_usd": monthlyCap})
	var served atomic.Uint64
	spendAll := func(g *gateway) {
		for !t.Failed() {
			switch reply := k.query(g, devnet.APIKey); {
			case refusal(reply) == overCap:
				return
			case reply.Failure() == nil:
				served.Add(1)
			case reply.Status != http.StatusTooManyRequests:
				t.Errorf("status %d: %s", reply.Status, reply.Body)
			}
		}
	}
	var clients sync.WaitGroup
	for n := range 12 {
		clients.Go(func() { spendAll(replicas[n%3]) })
	}
	clients.Wait()
	k.until("what the others had leased can be spent", func() bool {
		spendAll(replicas[0])
		return *k.usage(replicas[0], devnet.APIKey).RemainingUSD < feeTargetUSD
	})
	for _, g := range replicas {
		k.awaitUsage(g, devnet.APIKey, served.Load())
	}
	_, paid := k.paid()
	t.Logf("$%.6f paid for %d queries under a cap of $%.6f", paid, served.Load(), monthlyCap)
	if bound := 3 * (monthlyCap/50 + feeTargetUSD); paid > monthlyCap+bound {
		t.Errorf("$%g paid: more than $%g over the cap of $%g", paid, bound, monthlyCap)
	}
}

func TestKillingRedisFailsNoQuery(t *testing.T) {
	k := newKeyed(t, 1)
	redis, replicas := k.replicas(gatewaytest.Settings{"rate_limit_per_second": 500, "rate_limit_per_caller": 500, "monthly_cap_usd": 1})
	var served atomic.Uint64
	stop := k.load(replicas, func(reply gatewaytest.Reply) {
		if served.Add(1); reply.Status != http.StatusOK || reply.Failure() != nil {
			t.Errorf("status %d: %s", reply.Status, reply.Body)
		}
	})
	serveMore := func() {
		enough := served.Load() + 30
		k.until("more queries are served", func() bool { return served.Load() >= enough })
	}
	serveMore()
	redis.Kill()
	k.awaitMetric(replicas, "gw_redis_up 0")
	serveMore()
	redis.Restart()
	k.awaitMetric(replicas, "gw_redis_up 1")
	serveMore()
	stop()
	for _, g := range replicas {
		k.awaitUsage(g, devnet.APIKey, served.Load())
		if strings.Contains(g.Log(), devnet.APIKey) {
			t.Error("the key is in the log")
		}
	}
}

func TestUsageAndTheCapSurviveARestart(t *testing.T) {
	const monthlyCap = 5 * feeTargetUSD
	k := newKeyed(t, 1)
	config := k.config(gatewaytest.Settings{"key_defaults": gatewaytest.Settings{"monthly_cap_usd": monthlyCap}})
	g := startGateway(t, config)
	var served uint64
	for served < 100 && k.query(g, devnet.APIKey).Failure() == nil {
		served++
	}
	g.Stop(t)

	g = startGateway(t, config)
	k.awaitUsage(g, devnet.APIKey, served)
	if usage := k.usage(g, devnet.APIKey); served < 4 || *usage.MonthlyCapUSD != monthlyCap || usage.SpentUSD > monthlyCap {
		t.Errorf("after %d queries: %+v", served, usage)
	}
	if got := refusal(k.query(g, devnet.APIKey)); got != overCap {
		t.Errorf("after the restart: %q", got)
	}
	if got := refusal(g.Do(t, http.MethodGet, "/api/usage", "", "Authorization", "Bearer "+rotatedKey)); got != unknownKey {
		t.Errorf("usage of an unknown key: %q", got)
	}
}

// expectRotation checks that rotate replaces the network's key, and that its spend carries over.
func (k keyed) expectRotation(source gatewaytest.Settings, rotate func()) {
	g := startGateway(k.T, k.config(gatewaytest.Settings{"api_keys": source}))
	k.query(g, devnet.APIKey).Answer(k.T)
	rotate()
	k.until("the new key works", func() bool { return k.query(g, rotatedKey).Failure() == nil })
	k.until("the old key is refused", func() bool { return refusal(g.Do(k.T, http.MethodGet, "/api/usage", "")) == unknownKey })
	if got := refusal(k.query(g, devnet.APIKey)); got != unknownKey {
		k.Errorf("the old key: %q", got)
	}
	k.awaitUsage(g, rotatedKey, 2)
}

// issuer serves the operator's side of a key source, and wants the token "issuer".
func (k keyed) issuer(method string, serve http.HandlerFunc) (url string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != method || r.Header.Get("Authorization") != "Bearer issuer" {
			k.Errorf("the issuer got %s with %q", r.Method, r.Header.Get("Authorization"))
		}
		serve(w, r)
	}))
	k.Cleanup(server.Close)
	return server.URL
}

func TestURLSourceRotatesAKey(t *testing.T) {
	k := newKeyed(t, 1)
	var key atomic.Value
	key.Store(devnet.APIKey)
	url := k.issuer(http.MethodGet, func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"api_keys":[{"id":1,"key":%q,"user_address":"0x1","query_status":"ACTIVE"}]}`, key.Load())
	})
	k.expectRotation(gatewaytest.Settings{"url": url, "auth": "issuer"}, func() { key.Store(rotatedKey) })
}

func TestTopicSourceBootstrapsAndRotatesAKey(t *testing.T) {
	k := newKeyed(t, 1)
	producer, err := kgo.NewClient(kgo.SeedBrokers(k.network.KafkaAddr()), kgo.DefaultProduceTopic("keys"), kgo.AllowAutoTopicCreation())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(producer.Close)
	publish := func(kind keyspb.EventType, key string) {
		value, _ := proto.Marshal(&keyspb.KeyEvent{Id: 1, Key: key, EventType: kind})
		if err := producer.ProduceSync(kafkatest.Context(t), &kgo.Record{Key: []byte(key), Value: value}).FirstErr(); err != nil {
			t.Error(err)
		}
	}
	url := k.issuer(http.MethodPost, func(http.ResponseWriter, *http.Request) { publish(keyspb.EventType_BOOTSTRAP, devnet.APIKey) })
	k.expectRotation(gatewaytest.Settings{"topic": "keys", "bootstrap_url": url, "bootstrap_auth": "issuer"},
		func() { publish(keyspb.EventType_ROTATED, rotatedKey) })
}
