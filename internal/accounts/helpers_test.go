package accounts

import (
	"context"
	"errors"
	"maps"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/testkit/postgrestest"
)

const (
	alice CustomerID = "0x00000000000000000000000000000000000a11ce"
	bob   CustomerID = "0x0000000000000000000000000000000000000b0b"

	configKey = "0123456789abcdef0123456789abcdef"
)

var (
	deploymentA, deploymentB = graph.DeploymentID{1}, graph.DeploymentID{2}
	testPlan                 = Plan{
		Customer: Limits{RatePerSecond: 10, MonthlyQueries: 10}, AllFree: Limits{MonthlyQueries: 15},
		MaxKeys: 3, MaxCustomers: 6, SignUpsPerDay: 4,
	}
)

// site is a database, and the replicas that a test runs on it.
type site struct {
	*testing.T
	url, dir string // dir holds the embedded one
}

func embeddedSite(t *testing.T) site {
	return site{T: t, dir: filepath.Join(t.TempDir(), "odd ?#% name")}
}

// node is a replica's store with the parts that it feeds. Nothing runs unless the test says so.
type node struct {
	*Store
	t       *testing.T
	keys    *auth.Service
	metrics *prometheus.Registry

	mu    sync.Mutex
	rules map[string]graph.BlockRule
}

func (s site) options() Options {
	if s.url == "" {
		return Options{DataDir: s.dir, Plan: testPlan}
	}
	return Options{URL: s.url, DataDir: s.TempDir(), Plan: testPlan}
}

func (s site) start() *node { return startNode(s.T, s.options()) }

func startNode(t *testing.T, options Options) *node {
	t.Helper()
	n := &node{t: t, rules: map[string]graph.BlockRule{}, metrics: prometheus.NewRegistry()}
	n.keys = must(auth.New(auth.Options{Fixed: []auth.Key{{Key: configKey, ID: "listed", Name: "in the\x00file\xff", User: string(alice)}}}))
	options.Metrics, options.SetKeys = n.metrics, n.keys.SetStored
	options.SetBlockRule = func(key string, rule *graph.BlockRule) {
		n.mu.Lock()
		defer n.mu.Unlock()
		if delete(n.rules, key); rule != nil {
			n.rules[key] = *rule
		}
	}
	n.Store = must(Open(options))
	t.Cleanup(n.crash)
	return n
}

// crash skips all that Close would save.
func (n *node) crash() { _ = n.db.Close() }

func (n *node) run() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { _ = n.Run(ctx) })
	stop = func() { cancel(); running.Wait() }
	n.t.Cleanup(stop)
	return stop
}

func (n *node) blocked() map[string]graph.BlockRule {
	n.mu.Lock()
	defer n.mu.Unlock()
	return maps.Clone(n.rules)
}

func (n *node) create(actor Actor, customer CustomerID, settings string) (Key, string) {
	n.t.Helper()
	key, secret, err := n.CreateKey(n.t.Context(), actor, customer, must(ParseSettings([]byte(settings))))
	if err != nil {
		n.t.Fatal(err)
	}
	return key, secret
}

// refusal returns why a query with the secret would be refused, or "".
func (n *node) refusal(secret string) string {
	grant, err := n.keys.Authenticate(secret, "")
	if err == nil {
		if err = grant.Begin(); err == nil {
			grant.Abandon()
			return ""
		}
	}
	return err.Error()
}

func (n *node) wantRefusal(secret, want string) {
	n.t.Helper()
	if got := n.refusal(secret); !strings.Contains(got, want) || want == "" && got != "" {
		n.t.Errorf("refusal %q, want %q", got, want)
	}
}

// query counts in the store alone, so that a limit is never reached by auth's own count.
func (n *node) query(secret string, times int, fees auth.USD) {
	grant := must(n.keys.Authenticate(secret, ""))
	for range times {
		n.Count(grant, deploymentA, time.Now(), false, fees)
	}
}

// settle does a round of Run's work on each node.
func settle(nodes ...*node) {
	for _, n := range nodes {
		n.backlog.collect(&n.meter)
		check(n.flush(n.t.Context()))
	}
	for _, n := range nodes {
		check(n.sync(n.t.Context()))
	}
}

func (n *node) storedQueries() (queries uint64) {
	check(n.db.QueryRow(`SELECT CAST(COALESCE(SUM(queries), 0) AS BIGINT) FROM daily_usage`).Scan(&queries))
	return queries
}

// breakDatabase fails every poll and write until mendDatabase.
func (n *node) breakDatabase() { must(n.db.Exec(`ALTER TABLE head RENAME TO lost`)) }
func (n *node) mendDatabase()  { must(n.db.Exec(`ALTER TABLE lost RENAME TO head`)) }

func (n *node) gauge(name string) float64 {
	for _, family := range must(n.metrics.Gather()) {
		if family.GetName() == name {
			return family.Metric[0].GetGauge().GetValue()
		}
	}
	panic("no metric " + name)
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func last[T any](_ T, err error) error            { return err }
func lastOf3[T, U any](_ T, _ U, err error) error { return err }

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got %v, want %v", err, want)
	}
}

func wantInvalid(t *testing.T, err error, want string) {
	t.Helper()
	if StatusOf(err) != 400 || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want a mistake that says %q", err, want)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	deadline := time.After(time.Minute)
	for tick := time.Tick(10 * time.Millisecond); !holds(); <-tick {
		select {
		case <-deadline:
			t.Fatal("never: " + what)
		default:
		}
	}
}

// onBoth is what must hold on either database.
var onBoth = map[string]func(site){
	"a key's life":                        aKeysLife,
	"customers are kept apart":            customersAreKeptApart,
	"customers only narrow":               customersOnlyNarrow,
	"the operator sets terms":             theOperatorSetsTerms,
	"bounds hold in a race":               boundsHoldInARace,
	"a customer's rows are bounded":       aCustomersRowsAreBounded,
	"blocks reach every replica":          blocksReachEveryReplica,
	"a change and its log are one":        aChangeAndItsLogAreOne,
	"a newer schema is refused":           aNewerSchemaIsRefused,
	"a restored database is followed":     aRestoredDatabaseIsFollowed,
	"check changes nothing":               checkChangesNothing,
	"reports":                             reports,
	"limits add up across replicas":       limitsAddUpAcrossReplicas,
	"saved usage is never counted twice":  savedUsageIsNeverCountedTwice,
	"only free customers' usage is swept": onlyFreeUsageIsSwept,
	"the first schema's sample is opened": theFirstSchemaIsOpened,
}

func TestEmbedded(t *testing.T) {
	for name, test := range onBoth {
		t.Run(name, func(t *testing.T) { test(embeddedSite(t)) })
	}
}

func TestPostgres(t *testing.T) {
	server := postgrestest.Start(t)
	on := func(name string, test func(site)) {
		url := postgrestest.URL(server.Port(), server.CreateDatabase())
		t.Run(name, func(t *testing.T) { test(site{T: t, url: url}) })
	}
	for name, test := range onBoth {
		on(name, test)
	}
	on("replicas migrate together", replicasMigrateTogether)
	on("a commit whose reply is lost", aCommitWhoseReplyIsLost)
	on("a frozen replica loses the lock", aFrozenReplicaLosesTheLock)
	on("an outage", func(s site) { anOutage(s, server) })
}
