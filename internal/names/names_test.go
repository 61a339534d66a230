package names_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

const (
	name  = "acme/swaps"
	route = "/api/subgraphs/name/"
)

// world is a gateway that has only the status URLs of two nodes, on which name is v1.
type world struct {
	*gatewaytest.Gateway
	t    *testing.T
	a, b *devnet.Indexer
	v1   graph.DeploymentID
	edit func(gatewaytest.Settings)
}

func inWorld(t *testing.T, edit func(gatewaytest.Settings), test func(*testing.T, *world)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const latency = 10 * time.Millisecond
		network := gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: []devnet.IndexerSpec{{Name: "a", Latency: latency}, {Name: "b", Latency: latency}}})
		w := &world{Gateway: &gatewaytest.Gateway{Net: network}, t: t, a: network.Indexer("a"), b: network.Indexer("b"), v1: network.Deployment(), edit: edit}
		w.a.Deploy(name, w.v1, false)
		w.b.Deploy(name, w.v1, false)
		w.launch()
		test(t, w)
	})
}

func (w *world) launch() {
	network := w.Net
	w.Gateway = gatewaytest.Launch(w.t, network, true, func(s gatewaytest.Settings) {
		gatewaytest.WithoutNetwork(s)
		var own []gatewaytest.Settings
		for _, node := range network.Indexers() {
			own = append(own, gatewaytest.Settings{"name": node.Name(), "url": node.GraphNodeURL(), "status_url": node.GraphNodeStatusURL()})
		}
		if s["own_indexers"], s["fanout"] = own, "hedged"; w.edit != nil {
			w.edit(s)
		}
	})
	w.AwaitReady(w.t)
}

func (w *world) restart() {
	w.Stop()
	w.launch()
}

// load queries name ten times a second. It returns the versions that answered, each once
// for each run of them, and how often each node did.
func (w *world) load(span time.Duration) (versions []graph.DeploymentID, answers map[string]int) {
	w.t.Helper()
	answers = map[string]int{}
	for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		reply := w.Post(w.t, route+name, devnet.Query)
		if behind := w.Net.Head().Number - reply.Answer(w.t).Block; behind > 120 {
			w.t.Fatalf("an answer is %d blocks old", behind)
		}
		id, _ := graph.ParseDeploymentID(reply.Header.Get("graph-deployment"))
		versions = append(versions, id)
		answers[reply.Header.Get("graph-indexer-name")]++
	}
	return slices.Compact(versions), answers
}

// want checks the versions that answer for a while, after at most a moment of the one before.
func (w *world) want(why string, versions ...graph.DeploymentID) (answers map[string]int) {
	w.t.Helper()
	got, answers := w.load(20 * time.Second)
	if !slices.Equal(got, versions) {
		w.t.Fatalf("%s: served %v, want %v", why, got, versions)
	}
	return answers
}

func (w *world) wantCode(path, code string, headers ...string) {
	w.t.Helper()
	reply, got := w.Post(w.t, path, devnet.Query, headers...), ""
	if failure := reply.Failure(); failure != nil {
		got = failure.Extensions.Code
	}
	if got != code {
		w.t.Errorf("%s: got %.200s, want the code %q", path, reply.Body, code)
	}
}

func TestANewVersionTakesOverNodeByNode(t *testing.T) {
	for _, instant := range []bool{false, true} {
		t.Run(fmt.Sprint("instant ", instant), func(t *testing.T) {
			inWorld(t, nil, func(t *testing.T, w *world) {
				w.want("at first", w.v1)
				v2 := w.Net.PublishVersionOn(10 * time.Minute) // near enough to pass for fresh
				w.a.Deploy(name, v2, instant)
				w.b.Deploy(name, v2, instant)
				w.want("while it syncs", w.v1)
				w.restart()
				w.want("after a restart", w.v1)

				w.b.SetLagOn(v2, 0)
				w.want("once one node has synced", w.v1, v2)
				if answers := w.want("while the other has not", v2); answers["a"] > 0 {
					t.Errorf("the node that is still syncing gave %d answers", answers["a"])
				}
				w.restart()
				w.want("after another restart", v2)

				w.a.SetLagOn(v2, 0)
				if answers := w.want("once both have", v2); answers["a"] < 40 || answers["b"] < 40 {
					t.Errorf("the answers are not spread: %v", answers)
				}
			})
		})
	}
}

func TestACopyThatADeployStopsIsLeftAtOnce(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.want("at first", w.v1)
		w.b.Deploy(name, w.Net.PublishVersionOn(time.Hour, w.b), true)
		w.b.SetFaultOn(w.v1, devnet.FaultPaused)
		w.load(1500 * time.Millisecond)
		if answers := w.want("while the new one syncs", w.v1); answers["b"] > 0 {
			t.Errorf("the frozen copy gave %d answers", answers["b"])
		}
	})
}

func TestNodesThatDifferDoNotMoveANameBackAndForth(t *testing.T) {
	inWorld(t, nil, func(_ *testing.T, w *world) {
		w.want("at first", w.v1)
		v2 := w.Net.PublishVersionOn(0, w.a)
		w.a.Deploy(name, v2, false)
		w.want("deployed to one node", w.v1, v2)

		w.a.SetFault(devnet.FaultNoStatus)
		w.want("while its status API is down", v2)
		w.a.SetFault(devnet.FaultNone)

		v3 := w.Net.PublishVersionOn(0)
		w.a.Deploy(name, v3, false)
		w.b.Deploy(name, v3, false)
		w.want("deployed to both", v2, v3)

		w.b.Deploy(name, w.v1, false)
		w.want("rolled back on one", v3)
		w.a.Deploy(name, w.v1, false)
		w.want("rolled back on both", v3, w.v1)

		for _, node := range w.Net.Indexers() {
			node.SetLagOn(v3, 10*time.Minute) // it was stopped meanwhile, and still counts as synced
			node.Deploy(name, v3, false)
		}
		w.want("deployed again, to copies that lag", w.v1)
		w.want("and are probed so", w.v1)
		w.a.SetLagOn(v3, 0)
		w.want("once one has caught up", w.v1, v3)
	})
}

func TestADeadNodeHoldsANameOnlyForAWhile(t *testing.T) {
	inWorld(t, nil, func(_ *testing.T, w *world) {
		w.a.Deploy(name, w.Net.PublishVersionOn(0, w.a), false)
		w.load(time.Minute)
		w.a.SetFault(devnet.FaultDown)
		time.Sleep(5 * time.Minute)
		w.wantCode(route+name, "BAD_INDEXERS")
		time.Sleep(6 * time.Minute)
		w.want("after ten minutes", w.v1)
	})
}

func TestANameThatIsNewOrIdleIsLookedUpAtOnce(t *testing.T) {
	inWorld(t, nil, func(_ *testing.T, w *world) {
		w.wantCode(route+"other", "NOT_FOUND")
		w.b.Deploy("other", w.Net.AddUnpublished(w.b), true)
		time.Sleep(time.Second)
		w.wantCode(route+"other", "")

		w.want("at first", w.v1)
		v2 := w.Net.PublishVersionOn(0)
		w.a.Deploy(name, v2, true)
		time.Sleep(11 * time.Second)
		w.want("after a pause", v2)
	})
}

func TestUnknownNamesCostFewLookups(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.want("at first", w.v1)
		before := w.a.Lookups()
		var flood sync.WaitGroup
		flood.Go(func() {
			for i := range 2000 {
				for _, unknown := range []string{"same", fmt.Sprint("unknown-", i), `x%22)%7B`} {
					if failure := w.Post(t, route+unknown, devnet.Query).Failure(); failure == nil || !slices.Contains([]string{"NOT_FOUND", "OVERLOADED"}, failure.Extensions.Code) {
						t.Errorf("%s: %+v", unknown, failure)
					}
				}
				time.Sleep(10 * time.Millisecond)
			}
		})
		w.want("during a flood", w.v1)
		flood.Wait()
		if lookups := w.a.Lookups() - before; lookups > 50+20*10+20+5 {
			t.Errorf("%d look-ups in 20 s", lookups)
		}
	})
}

func TestSilentStatusAPIsAreNotAnUnknownName(t *testing.T) {
	inWorld(t, nil, func(_ *testing.T, w *world) {
		w.want("at first", w.v1)
		w.a.SetFault(devnet.FaultNoStatus)
		w.b.SetFault(devnet.FaultNoStatus)
		w.wantCode(route+"other", "OVERLOADED")
		time.Sleep(time.Hour)
		w.want("an hour later", w.v1)
	})
}

func TestAnAliasWinsAndAKeyCanBeLimitedToNames(t *testing.T) {
	const limited = "0123456789abcdef0123456789abcdef"
	inWorld(t, nil, func(_ *testing.T, w *world) {
		other := w.Net.AddUnpublished()
		w.a.Deploy("other", other, true)
		w.a.Deploy("pinned/status", other, true)
		w.edit = func(s gatewaytest.Settings) {
			s["aliases"] = gatewaytest.Settings{"pinned/status": w.v1}
			s["api_keys"] = []gatewaytest.Settings{{"key": devnet.APIKey}, {"key": limited, "aliases": []string{name}}}
		}
		w.restart()
		if got := w.Do(w.t, http.MethodGet, route+"pinned/status?query={__typename}", "").Header.Get("graph-deployment"); got != w.v1.String() {
			w.t.Errorf("the alias serves %q", got)
		}
		for path, code := range map[string]string{
			"/api/deployments/id/" + w.v1.String(): "", route + name: "",
			"/api/deployments/id/" + other.String(): "FORBIDDEN", route + "other": "FORBIDDEN",
		} {
			w.wantCode(path, code, "Authorization", "Bearer "+limited)
		}
	})
}

func TestNamesAreTakenAndShown(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		for _, reply := range []gatewaytest.Reply{
			w.Post(t, route+name, devnet.Query, "graph-exclude-indexers", "a"),
			w.Post(t, route+name, devnet.Query, "graph-prefer-indexers", "b"),
			w.Post(t, "/api/deployments/id/"+w.v1.String()+"/indexers/id/b", devnet.Query),
		} {
			if got := reply.Header.Get("graph-indexer-name"); got != "b" {
				t.Errorf("%q answered: %s", got, reply.Body)
			}
		}
		w.wantCode(route+name, "BAD_QUERY", "graph-exclude-indexers", "c")

		w.a.SetLag(5 * time.Minute)
		w.b.SetFault(devnet.FaultDown)
		time.Sleep(2 * time.Minute)
		private := func(path string) []byte { return w.Private.Do(t, http.MethodGet, path, "").Body }
		labels := func(node string) string {
			return fmt.Sprintf(`{indexer="%s",name="%s"} `, discovery.OwnIndexer{Name: node}.ID(), node)
		}
		names, _ := json.Marshal([]string{name})
		for _, c := range []struct {
			text []byte
			want string
		}{
			{w.Do(t, http.MethodGet, route+name+"/status", "").Body, `"indexer_name":"a"`},
			{w.Post(t, "/api/"+devnet.APIKey+"/subgraphs/name/"+name+"/explain", devnet.Query).Body, `"indexer_name":"a","picked":true`},
			{w.Post(t, route+name, devnet.Query, "graph-exclude-indexers", "a").Body, `"indexer_name":"b"`},
			{private("/network/deployments?search=ACME"), `"names":` + string(names)},
			{private("/network/indexers/a"), `"names":` + string(names)},
			{private("/console/live"), `":"a"`},
			{private("/metrics"), "gw_node_up" + labels("a") + "1\n"},
			{private("/metrics"), "gw_node_up" + labels("b") + "0\n"},
			{private("/metrics"), "gw_node_seconds_behind" + labels("a") + "300\n"},
			{private("/metrics"), fmt.Sprintf(`gw_name_serving{deployment="%s",name="%s"} 1`, w.v1, name)},
			{[]byte(w.Log()), `"indexer_name":"b"`},
		} {
			if !strings.Contains(string(c.text), c.want) {
				t.Errorf("want %s in %.3000s", c.want, c.text)
			}
		}
	})
}
