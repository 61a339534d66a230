package app_test

import (
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

type settings = gatewaytest.Settings

const otherKey = "0123456789abcdef0123456789abcdef"

func onPipes(t *testing.T, edit func(*devnet.Network, settings), test func(*testing.T, *gatewaytest.Gateway)) {
	synctest.Test(t, func(t *testing.T) {
		network := gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: []devnet.IndexerSpec{{Name: "a"}, {Name: "b"}}})
		for _, indexer := range network.Indexers() {
			indexer.SetLatency(30 * time.Millisecond)
		}
		test(t, gatewaytest.StartOnPipes(t, network, network.Dial, func(s settings) {
			if edit != nil {
				edit(network, s)
			}
		}))
	})
}

// reload edits the file, and wants just these keys applied.
func reload(t *testing.T, g *gatewaytest.Gateway, applied string, edit func(settings)) (needRestart string) {
	t.Helper()
	gatewaytest.Rewrite(t, g.ConfigPath, edit)
	result, err := g.App.Reload()
	if got := strings.Join(result.Applied, " "); err != nil || got != applied {
		t.Fatalf("applied %q, want %q; error %v", got, applied, err)
	}
	return strings.Join(result.NeedRestart, " ")
}

// load keeps queries in flight, each of which must be answered, until stop.
func load(t *testing.T, g *gatewaytest.Gateway, path string) (stop func()) {
	var clients sync.WaitGroup
	var stopped atomic.Bool
	var sent atomic.Int64
	for range 4 {
		clients.Go(func() {
			for !stopped.Load() && !t.Failed() {
				g.Post(t, path, devnet.Query).Answer(t)
				sent.Add(1)
			}
		})
	}
	return func() {
		stopped.Store(true)
		if clients.Wait(); sent.Load() < 20 {
			t.Errorf("only %d queries were sent", sent.Load())
		}
	}
}

func wantCode(t *testing.T, reply gatewaytest.Reply, code string) {
	t.Helper()
	if failure := reply.Failure(); failure == nil || code != "" && failure.Extensions.Code != code {
		t.Errorf("want the error %s, got %s", code, reply.Body)
	}
}

func wantMetric(t *testing.T, g *gatewaytest.Gateway, line string) {
	t.Helper()
	if !strings.Contains(string(g.Private.Do(t, http.MethodGet, "/metrics", "").Body), "\n"+line+"\n") {
		t.Errorf("the metrics lack %s", line)
	}
}

func keys(secrets ...string) (list []settings) {
	for _, secret := range secrets {
		list = append(list, settings{"key": secret})
	}
	return list
}

func TestReloadChangesKeysAndBlocksUnderLoad(t *testing.T) {
	onPipes(t, func(_ *devnet.Network, s settings) { s["api_keys"] = keys(devnet.APIKey) }, func(t *testing.T, g *gatewaytest.Gateway) {
		defer load(t, g, gatewaytest.SubgraphPath(g.Net))()
		for _, name := range []string{"a", "b", "a"} {
			blocked := g.Net.Indexer(name)
			reload(t, g, "api_keys blocklist", func(s settings) {
				s["api_keys"], s["blocklist"] = keys(devnet.APIKey, otherKey), []settings{{"deployment": "*", "indexer": blocked.ID()}}
			})
			g.Query(t, devnet.Query, "Authorization", "Bearer "+otherKey).Answer(t)
			time.Sleep(100 * time.Millisecond)
			asked := blocked.Queries()
			if time.Sleep(200 * time.Millisecond); blocked.Queries() != asked {
				t.Errorf("%s is still asked", name)
			}
			if list := string(g.Do(t, http.MethodGet, "/blocklist", "").Body); !strings.Contains(list, g.Net.Deployment().String()) || strings.Contains(list, "*") {
				t.Errorf("/blocklist: %s", list)
			}
			gatewaytest.Rewrite(t, g.ConfigPath, func(s settings) { s["api_keys"] = keys(devnet.APIKey) })
			var reloads sync.WaitGroup
			var applied atomic.Int64
			for range 4 {
				reloads.Go(func() {
					result, _ := g.App.Reload()
					applied.Add(int64(len(result.Applied)))
				})
			}
			if reloads.Wait(); applied.Load() != 1 {
				t.Errorf("concurrent reloads applied one change %d times", applied.Load())
			}
			wantCode(t, g.Query(t, devnet.Query, "Authorization", "Bearer "+otherKey), "")
		}
	})
}

func TestReloadChangesOwnIndexersUnderLoad(t *testing.T) {
	node := func(name, url, token string, deployments ...graph.DeploymentID) []settings {
		own := settings{"name": name, "url": url, "deployments": deployments}
		if token != "" {
			own["auth"] = token
		}
		return []settings{own}
	}
	onPipes(t, func(n *devnet.Network, s settings) {
		dir := s["data_dir"]
		clear(s)
		s["data_dir"], s["api_keys"], s["aliases"] = dir, keys(devnet.APIKey), settings{"swaps": n.Deployment()}
		s["own_indexers"] = node("one", n.Indexer("a").GraphNodeURL(), "", n.Deployment())
	}, func(t *testing.T, g *gatewaytest.Gateway) {
		const path = "/api/subgraphs/name/swaps"
		defer load(t, g, path)()
		a, b, old := g.Net.Indexer("a"), g.Net.Indexer("b"), g.Net.Deployment()
		added := g.Net.AddUnpublished(a, b)
		for _, step := range []struct {
			applied string
			own     []settings
			serves  *devnet.Indexer
			alias   graph.DeploymentID
		}{
			{"own_indexers", node("one", b.GraphNodeURL(), "", old), b, old},
			{"own_indexers", node("one", a.URL(), a.Token(), old), a, old},
			{"own_indexers", node("two", b.GraphNodeURL(), "", old), b, old},
			{"aliases own_indexers", node("two", b.GraphNodeURL(), "", added), b, added},
		} {
			time.Sleep(200 * time.Millisecond)
			reload(t, g, step.applied, func(s settings) { s["own_indexers"], s["aliases"] = step.own, settings{"swaps": step.alias} })
			asked := step.serves.Queries()
			reply := g.Post(t, path, devnet.Query)
			reply.Answer(t)
			id := discovery.OwnIndexer{Name: step.own[0]["name"].(string)}.ID()
			if step.serves.Queries() == asked || !strings.EqualFold(reply.Header.Get("graph-indexer"), id.String()) ||
				reply.Header.Get("graph-deployment") != step.alias.String() {
				t.Errorf("after %v the reply has %v", step.own, reply.Header)
			}
		}
		wantCode(t, g.Post(t, "/api/deployments/id/"+old.String(), devnet.Query), "")
	})
}

func TestReloadChangesLimits(t *testing.T) {
	onPipes(t, func(_ *devnet.Network, s settings) { s["limits"] = settings{"query_timeout_seconds": 1} }, func(t *testing.T, g *gatewaytest.Gateway) {
		for _, indexer := range g.Net.Indexers() {
			indexer.SetLatency(80 * time.Second) // beyond the write deadline that the server started with
		}
		wantCode(t, g.Query(t, devnet.Query), "")
		reload(t, g, "limits.indexer_timeout_seconds limits.max_in_flight limits.max_request_bytes limits.max_subscriptions limits.query_timeout_seconds", func(s settings) {
			s["limits"] = settings{"query_timeout_seconds": 200, "indexer_timeout_seconds": 200, "max_in_flight": 1, "max_request_bytes": 200, "max_subscriptions": 1}
		})
		wantCode(t, g.Query(t, devnet.Query+strings.Repeat(" ", 200)), "TOO_LARGE")
		var slow sync.WaitGroup
		slow.Go(func() { g.Query(t, devnet.Query).Answer(t) })
		time.Sleep(time.Second)
		wantCode(t, g.Query(t, devnet.Query), "OVERLOADED")
		slow.Wait()

		subscribe(t, g, "subscription "+devnet.Query) //nolint:bodyclose // with the test
		if reply := g.Query(t, "subscription "+devnet.Query, "Accept", "text/event-stream"); !strings.Contains(string(reply.Body), "max_subscriptions") {
			t.Errorf("a second subscription got %s", reply.Body)
		}
	})
}

func TestBlockingDropsCachedAnswers(t *testing.T) {
	onPipes(t, func(_ *devnet.Network, s settings) { s["cache"] = settings{"latest_seconds": 5} }, func(t *testing.T, g *gatewaytest.Gateway) {
		g.Net.SetIdle(true)
		first := g.Query(t, devnet.Query).Header.Get("graph-indexer")
		if got := g.Query(t, devnet.Query).Header.Get("graph-cache"); got != "hit" {
			t.Fatalf("graph-cache is %q", got)
		}
		reload(t, g, "blocklist", func(s settings) { s["blocklist"] = []settings{{"deployment": "*", "indexer": first}} })
		reply := g.Query(t, devnet.Query)
		if reply.Answer(t); reply.Header.Get("graph-indexer") == first {
			t.Error("the blocked indexer's answer was reused")
		}
	})
}

func TestABadFileChangesNothing(t *testing.T) {
	onPipes(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		wantMetric(t, g, "gw_config_reload_failed 0")
		good, _ := os.ReadFile(g.ConfigPath)
		for want, spoil := range map[string]func(settings){
			"limits.max_in_flight": func(s settings) { s["limits"] = settings{"max_in_flight": "hunter2"} },
			"tls.cert_file":        func(s settings) { s["tls"] = settings{"cert_file": "hunter2", "key_file": "hunter2"} },
		} {
			gatewaytest.Rewrite(t, g.ConfigPath, func(s settings) { s["api_keys"] = keys(otherKey); spoil(s) })
			if _, err := g.App.Reload(); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want an error about %s", err, want)
			}
			g.Query(t, devnet.Query).Answer(t)
			wantMetric(t, g, "gw_config_reload_failed 1")
			if err := os.WriteFile(g.ConfigPath, good, 0o600); err != nil {
				t.Fatal(err)
			}
		}
		for range 2 {
			if got := reload(t, g, "", func(s settings) { s["graph_env_id"] = "hunter2" }); got != "graph_env_id" {
				t.Errorf("need a restart: %q", got)
			}
		}
		wantMetric(t, g, "gw_config_reload_failed 0")
		wantMetric(t, g, "gw_config_restart_needed 1")
		if g.Stop(); strings.Contains(g.Log(), "hunter2") || !strings.Contains(g.Log(), "the reload was refused") {
			t.Errorf("the log quotes a value or lacks the refusal:\n%s", g.Log())
		}
	})
}
