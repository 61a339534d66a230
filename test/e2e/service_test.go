package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/postgrestest"
	"graphgateway/internal/testkit/proctest"
)

const (
	adminToken = "an-admin-token-for-tests"
	// spreadTime is how soon a change is promised to reach every replica.
	spreadTime = 2 * time.Second
)

type apiKey struct{ ID, Key string }

// service is two replicas behind HAProxy, and its clients' own count of answers.
type service struct {
	t        *testing.T
	network  *devnet.Network
	a, b     *replica
	haproxy  *proctest.Process
	balanced gatewaytest.Client

	mu       sync.Mutex
	answered map[string]uint64 // by key id
}

type replica struct {
	*gateway
	name     string // in HAProxy's config
	restarts int
}

func TestAServiceLosesNoQueryAndCountsEachOnce(t *testing.T) {
	haproxy := os.Getenv("GATEWAY_TEST_HAPROXY")
	if haproxy == "" {
		t.Skip("set GATEWAY_TEST_HAPROXY to haproxy, and GATEWAY_TEST_POSTGRES_BIN")
	}
	database := postgrestest.Start(t)
	s := startService(t, haproxy, database.URL())
	a, b := s.a, s.b

	busy := s.createKey(a, b)
	var inUse atomic.Pointer[apiKey]
	inUse.Store(&busy)
	stopLoad := s.load(&inUse)

	// A change, a rotation and a revocation, each made on one replica and seen on the other.
	other := s.createKey(b, a)
	s.admin(a, http.MethodPatch, "/admin/keys/"+other.ID, `{"domains": ["example.com"]}`, nil)
	s.spreads("a restriction", func() bool { return !s.takes(b, other) })
	s.admin(b, http.MethodPatch, "/admin/keys/"+other.ID, `{"domains": null}`, nil)
	s.spreads("its removal", func() bool { return s.takes(a, other) })
	var rotated apiKey
	s.admin(a, http.MethodPost, "/admin/keys/"+busy.ID+"/rotate", `{"overlap_seconds": 3600}`, &rotated)
	s.spreads("a rotation", func() bool { return s.takes(b, rotated) })
	s.underLoad(busy.ID) // on the old secret
	inUse.Store(&rotated)
	s.admin(b, http.MethodDelete, "/admin/keys/"+other.ID, "", nil)
	s.spreads("a revocation", func() bool { return !s.takes(a, other) })
	blocked := s.network.Indexers()[0].ID().String()
	s.admin(a, http.MethodPost, "/admin/blocks", `{"indexer": "`+blocked+`", "reason": "a test"}`, nil)
	blocks := func(r *replica) bool {
		return strings.Contains(string(r.Do(t, http.MethodGet, "/blocklist", "").Body), blocked)
	}
	s.spreads("a block", func() bool { return blocks(b) })

	fixed := apiKey{"fixed", devnet.APIKey}
	for _, r := range []*replica{a, b} {
		if s.takes(r, fixed) {
			t.Fatal("a key works before it is in the config")
		}
		gatewaytest.Rewrite(t, r.config, func(c gatewaytest.Settings) {
			c["api_keys"] = []gatewaytest.Settings{{"id": fixed.ID, "key": fixed.Key}}
		})
		r.Signal(t, syscall.SIGHUP)
		s.await("the reload", func() bool { return s.takes(r, fixed) })
	}

	database.Stop()
	if reply := s.tryAdmin(a, http.MethodPost, "/admin/keys", "{}"); reply.Status != http.StatusServiceUnavailable {
		t.Errorf("a key without the database: %d %s", reply.Status, reply.Body)
	}
	s.underLoad(busy.ID)
	s.restart(b)
	if !s.takes(b, rotated) || !s.takes(b, busy) || s.takes(b, other) || !blocks(b) {
		t.Error("a replica that started without the database has forgotten a change")
	}
	s.underLoad(busy.ID)
	database.Start()
	s.await("the database", func() bool { return s.tryAdmin(a, http.MethodGet, "/admin/keys", "").Status == http.StatusOK })
	s.createKey(a, b)

	for _, r := range []*replica{a, b} {
		s.restart(r)
		s.underLoad(busy.ID)
	}
	stopLoad()

	// Once both have stopped, nothing is still on its way, so a double count shows too.
	var stopping sync.WaitGroup
	stopping.Go(func() { a.Stop(t) })
	b.Stop(t)
	stopping.Wait()
	a.gateway = startGateway(t, a.config)
	if counted := s.usage(a); !maps.Equal(counted, s.answered) {
		t.Errorf("clients got %v answers, and the usage is %v", s.answered, counted)
	}
	t.Logf("answers by key: %v", s.answered)
}

func startService(t *testing.T, haproxy, store string) *service {
	s := &service{t: t, network: gatewaytest.Network(t, devnet.Options{NoKafka: true}), answered: map[string]uint64{}}
	start := func(name string) *replica {
		return &replica{name: name, gateway: startGateway(t, writeConfig(t, s.network, func(c gatewaytest.Settings) {
			delete(c, "api_keys")
			c["store"], c["admin_token"], c["port_api"] = store, adminToken, porttest.Reserve(t)
			c["shutdown_delay_seconds"], c["trusted_proxies"] = 5, []string{"127.0.0.1"}
		}))}
	}
	s.a, s.b = start("a"), start("b")

	example, err := os.ReadFile("../../deploy/haproxy.cfg")
	if err != nil {
		t.Fatal(err)
	}
	text, address := string(example), fmt.Sprint("127.0.0.1:", porttest.Reserve(t))
	for from, to := range map[string]string{"127.0.0.1:8000": address, "10.0.0.1:7700": s.a.URL, "10.0.0.2:7700": s.b.URL} {
		if strings.Count(text, from) != 1 {
			t.Fatalf("the example does not name %s once", from)
		}
		text = strings.Replace(text, from, strings.TrimPrefix(to, "http://"), 1)
	}
	if strings.Count(text, "\n    server ") != 2 {
		t.Fatal("the example names a server that is not this test's")
	}
	path := filepath.Join(t.TempDir(), "haproxy.cfg")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	s.haproxy = proctest.Start(t, proctest.Command(haproxy, "-db", "-n", "256", "-f", path), os.Kill)
	s.await("HAProxy", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	s.balanced = gatewaytest.Client{URL: "http://" + address, HTTP: newHTTPClient(t)}
	return s
}

// query returns nil, and counts it, if the query is answered.
func (s *service) query(client gatewaytest.Client, key apiKey) *gatewaytest.Failure {
	reply := client.Post(s.t, gatewaytest.SubgraphPath(s.network), devnet.Query, "Authorization", "Bearer "+key.Key)
	if failure := reply.Failure(); failure != nil {
		return failure
	}
	reply.Answer(s.t)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answered[key.ID]++
	return nil
}

// takes reports whether a replica answers a key, or refuses it.
func (s *service) takes(r *replica, key apiKey) bool {
	failure := s.query(r.Client, key)
	if failure != nil && !strings.HasPrefix(failure.Message, "auth error") {
		s.t.Fatalf("replica %s: %+v", r.name, failure)
	}
	return failure == nil
}

// load queries through HAProxy, on kept connections, until it is stopped.
func (s *service) load(key *atomic.Pointer[apiKey]) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var clients sync.WaitGroup
	for range 8 {
		clients.Go(func() {
			for pace := time.Tick(25 * time.Millisecond); ctx.Err() == nil && !s.t.Failed(); <-pace {
				if failure := s.query(s.balanced, *key.Load()); failure != nil {
					s.t.Errorf("a query failed: %+v", failure)
				}
			}
		})
	}
	stop = func() { cancel(); clients.Wait() }
	s.t.Cleanup(stop)
	return stop
}

// underLoad returns once the present state has had its share of queries.
func (s *service) underLoad(id string) {
	count := func() uint64 {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.answered[id]
	}
	enough := count() + 300
	s.await("more queries", func() bool { return count() >= enough })
}

// within fails if a try that began after the limit finds that it has not happened.
func (s *service) within(limit time.Duration, what string, happened func() bool) time.Duration {
	s.t.Helper()
	for began, tick := time.Now(), time.Tick(20*time.Millisecond); ; <-tick {
		late := time.Since(began) > limit
		if happened() {
			return time.Since(began)
		}
		if late || s.t.Failed() {
			s.t.Fatalf("waited %v for %s", time.Since(began), what)
		}
	}
}

func (s *service) await(what string, happened func() bool) {
	s.t.Helper()
	s.within(patience, what, happened)
}

func (s *service) spreads(what string, seen func() bool) {
	s.t.Helper()
	s.t.Logf("%s reached the other replica in %v", what, s.within(spreadTime, what, seen).Round(time.Millisecond))
}

func (s *service) tryAdmin(r *replica, method, path, body string) gatewaytest.Reply {
	return r.private.Do(s.t, method, path, body, "Authorization", "Bearer "+adminToken)
}

func (s *service) admin(r *replica, method, path, body string, into any) {
	s.t.Helper()
	reply := s.tryAdmin(r, method, path, body)
	if reply.Status/100 != 2 || into != nil && json.Unmarshal(reply.Body, into) != nil {
		s.t.Fatalf("%s %s: %d %s", method, path, reply.Status, reply.Body)
	}
}

func (s *service) createKey(on, other *replica) (key apiKey) {
	s.t.Helper()
	s.admin(on, http.MethodPost, "/admin/keys", `{"customer": "acme"}`, &key)
	if !s.takes(on, key) {
		s.t.Fatal("the replica that made a key refuses it")
	}
	s.spreads("a new key", func() bool { return s.takes(other, key) })
	return key
}

func (s *service) usage(r *replica) map[string]uint64 {
	var reply struct {
		Usage []struct {
			Key             string
			Queries, Failed uint64
		}
	}
	// From yesterday, in case a month ends during the test.
	s.admin(r, http.MethodGet, "/admin/usage?by=key&from="+time.Now().UTC().AddDate(0, 0, -1).Format(time.DateOnly), "", &reply)
	counted := map[string]uint64{}
	for _, row := range reply.Usage {
		if counted[row.Key] += row.Queries; row.Failed > 0 {
			s.t.Errorf("usage: %+v", row)
		}
	}
	return counted
}

// restart touches nothing but the process, as a supervisor does. HAProxy must learn
// of it from /ready, and not from a closed port.
func (s *service) restart(r *replica) {
	r.restarts++
	r.Stop(s.t)
	s.haproxy.Await(s.t, fmt.Sprintf(`(?s)(Server gateways/%s is DOWN, reason: Layer7 wrong status, code: 503.*){%d}`, r.name, r.restarts))
	r.gateway = startGateway(s.t, r.config)
	s.haproxy.Await(s.t, fmt.Sprintf(`(?s)(Server gateways/%s is UP.*){%d}`, r.name, r.restarts))
}
