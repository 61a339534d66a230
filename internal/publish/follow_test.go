package publish_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/devnet/ports"
	"graphgateway/internal/publish"
	"graphgateway/internal/testkit/gatewaytest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func keyOf(n int) *graph.SigningKey { return must(graph.ParseSigningKey(fmt.Sprintf("0x%064x", n))) }

func holdings(from, to int) (all []discovery.Holding) {
	for i := from; i < to; i++ {
		all = append(all, discovery.Holding{ID: graph.DeploymentID(graph.Keccak256(fmt.Append(nil, i))), Chain: fmt.Sprint("chain-", i%5), EarliestBlock: uint64(i)})
	}
	return all
}

// world is a gateway that follows one publisher, "friend", whose node is the network's first.
type world struct {
	*gatewaytest.Gateway
	t       *testing.T
	network *devnet.Network
	edit    func(gatewaytest.Settings)

	dir, dataDir string
	chain        *publish.Chain
	host         *ports.Port
	fetches      atomic.Int64
}

func inWorld(t *testing.T, test func(*testing.T, *world)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		specs := devnet.DefaultIndexers()[:4]
		for i := range specs {
			specs[i].Lag, specs[i].Jitter = 0, devnet.Jitter{}
		}
		w := &world{t: t, dir: t.TempDir(), dataDir: t.TempDir(), host: ports.InMemory(80), edit: gatewaytest.WithoutNetwork}
		w.network = gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: specs})
		files := http.StripPrefix("/ads", http.FileServer(http.Dir(w.dir)))
		server := &http.Server{Handler: http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			w.fetches.Add(1)
			files.ServeHTTP(out, r)
		})}
		go func() { _ = server.Serve(w.host) }()
		t.Cleanup(func() { _ = server.Close() })
		w.open()
		test(t, w)
	})
}

func (w *world) open() {
	w.chain = must(publish.OpenChain(w.dir, keyOf(1), w.network.Indexers()[0].GraphNodeURL(), slog.New(slog.DiscardHandler)))
}

func (w *world) launch() {
	if w.Gateway != nil {
		w.Stop()
	}
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if address == "127.0.0.1:80" {
			return w.host.Dial(ctx)
		}
		return w.network.Dial(ctx, network, address)
	}
	w.Gateway = gatewaytest.StartOnPipes(w.t, w.network, dial, func(s gatewaytest.Settings) {
		w.edit(s)
		s["data_dir"], s["allow_private_indexers"] = w.dataDir, true
		s["publishers"] = []gatewaytest.Settings{{"name": "friend", "address": keyOf(1).Address(), "url": "http://127.0.0.1/ads"}}
	})
}

// publish advertises the network's deployment and more, and announces the head.
func (w *world) publish(more []discovery.Holding) {
	w.t.Helper()
	if !must(w.chain.Update(append(more, discovery.Holding{ID: w.network.Deployment(), Chain: devnet.ChainName}))) {
		w.t.Fatal("nothing was published")
	}
	if w.Gateway != nil {
		w.announce(w.chain.Head(), http.StatusAccepted)
	}
}

func (w *world) announce(head []byte, status int) {
	w.t.Helper()
	if reply := w.Do(w.t, http.MethodPut, publish.AnnouncePath, string(head)); reply.Status != status {
		w.t.Errorf("the announcement got %d %s", reply.Status, reply.Body)
	}
	time.Sleep(1500 * time.Millisecond)
}

func (w *world) private(path string) string {
	return string(w.Private.Do(w.t, http.MethodGet, path, "").Body)
}

// want checks how many deployments the gateway has of the partner, besides the network's.
func (w *world) want(why string, deployments int) {
	w.t.Helper()
	var partner struct{ Pairs struct{ Total int } }
	if err := json.Unmarshal([]byte(w.private("/network/indexers/friend")), &partner); err != nil || partner.Pairs.Total-1 != deployments {
		w.t.Fatalf("%s: it has %d deployments, want %d: %v", why, partner.Pairs.Total-1, deployments, err)
	}
}

func (w *world) query(headers ...string) gatewaytest.Reply {
	return w.Post(w.t, "/api/deployments/id/"+w.network.Deployment().String(), devnet.Query, headers...)
}

func (w *world) counting(do func()) int {
	before := w.fetches.Load()
	do()
	return int(w.fetches.Load() - before)
}

func (w *world) write(name string, file []byte) {
	if err := os.WriteFile(filepath.Join(w.dir, name), file, 0o600); err != nil {
		w.t.Fatal(err)
	}
}

func TestTenThousandDeploymentsAreFollowed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		all := holdings(0, 10_000)
		w.publish(all)
		w.launch()
		w.want("at first", 10_000)
		time.Sleep(time.Second)
		w.query().Answer(t)
		oldHead := w.chain.Head()

		one := func(why string, next []discovery.Holding) {
			t.Helper()
			if fetches := w.counting(func() { w.publish(next) }); fetches != 3 {
				t.Errorf("%s took %d fetches, want the head, an advertisement and a chunk", why, fetches)
			}
			w.want(why, len(next))
		}
		one("an addition", holdings(0, 10_001))
		one("a removal", holdings(1, 10_001))
		all = holdings(1, 10_001)
		all[0].Health = discovery.Failed
		one("a change", all)
		if shown := w.private("/network/deployments/" + all[0].ID.String()); !strings.Contains(shown, `"reason":"`+string(graph.ReasonFailed)) {
			t.Errorf("the failed copy shows as %s", shown)
		}

		w.open()
		one("a removal after the publisher's restart", all[1:])
		if fetches := w.counting(func() { w.launch(); synctest.Wait() }); fetches != 1 {
			t.Errorf("the gateway's restart took %d fetches, want only the head", fetches)
		}
		w.want("after the gateway's restart", 9_999)

		forged := t.TempDir()
		must(must(publish.OpenChain(forged, keyOf(2), "http://127.0.0.1:1/", slog.Default())).Update(nil))
		for name, head := range map[string][]byte{
			"is older than":      oldHead,
			"is not signed by":   must(os.ReadFile(filepath.Join(forged, "head"))),
			"expected address":   bytes.Replace(w.chain.Head(), []byte(`"time_ms":9`), []byte(`"time_ms":19`), 1),
			"not a signed head":  []byte("<html>"),
			"reply is too large": bytes.Repeat([]byte(" "), 1<<20),
		} {
			w.write("head", head)
			w.launch()
			time.Sleep(time.Second)
			w.want(name, 9_999)
			if !strings.Contains(w.Log(), name) || !strings.Contains(w.private("/metrics"), `gw_publisher_failing{name="friend"} 1`) {
				t.Errorf("want a failure that says %q, and the metric:\n%.2000s", name, w.Log())
			}
		}
		w.announce(must(os.ReadFile(filepath.Join(forged, "head"))), http.StatusForbidden)

		if err := os.RemoveAll(w.dir); err != nil {
			t.Fatal(err)
		}
		w.open()
		w.publish(holdings(0, 7))
		w.want("on a new chain", 7)
		w.publish(holdings(0, 1)) // empties four contexts
		w.want("after whole contexts went", 1)
	})
}

func TestAWalkIsAppliedWholeOrNotAtAll(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.publish(holdings(0, 5))
		w.launch()
		must(w.chain.Update(holdings(0, 6)))
		id := []byte(holdings(5, 6)[0].ID.String())
		for _, path := range must(filepath.Glob(filepath.Join(w.dir, "0x*"))) {
			if file := must(os.ReadFile(path)); bytes.Contains(file, id) {
				w.write(filepath.Base(path), bytes.Replace(file, id, []byte(holdings(9, 10)[0].ID.String()), 1))
			}
		}
		w.publish(holdings(0, 8))
		w.want("with an edited chunk", 5)
		if !strings.Contains(w.Log(), "does not have that hash") {
			t.Errorf("the log does not say why:\n%s", w.Log())
		}
		w.open()
		w.publish(holdings(0, 8))
		w.want("once the publisher has started anew", 8)
	})
}

func TestPollsSlowDownAndAnUnreachablePublisherIsDropped(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.publish(holdings(0, 5))
		w.launch()
		if polls := w.counting(func() { time.Sleep(time.Hour) }); polls < 30 || polls > 36 {
			t.Errorf("%d polls in a quiet hour", polls)
		}
		if polls := w.counting(func() { w.announce(w.chain.Head(), http.StatusAccepted) }); polls > 0 {
			t.Error("a head that is known started a poll")
		}
		must(w.chain.Update(holdings(0, 4)))
		time.Sleep(2 * time.Minute)
		w.want("without an announcement", 3)

		_ = w.host.Switch(false)
		time.Sleep(25 * time.Minute)
		w.want("while it is unreachable", 3)
		time.Sleep(10 * time.Minute)
		w.want("once it is dropped", -1)
		_ = w.host.Switch(true)
		time.Sleep(2 * time.Minute)
		w.want("once it is back", 3)
	})
}

func TestAPartnerComesBetweenOwnNodesAndTheNetworkAndIsAudited(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		partner, own := w.network.Indexers()[0], w.network.Indexers()[3]
		w.edit = func(s gatewaytest.Settings) {
			s["cross_check"] = gatewaytest.Settings{"budget_share": 1}
			s["own_indexers"] = []gatewaytest.Settings{{"name": "mine", "url": own.GraphNodeURL(), "deployments": []graph.DeploymentID{w.network.Deployment()}}}
			s["blocklist"] = []gatewaytest.Settings{{"deployment": "*", "indexer": partner.ID()}} // its paid self
		}
		w.publish(nil)
		w.launch()
		time.Sleep(5 * time.Second)
		for excluded, want := range map[string]string{"": "mine", "mine": "friend", "mine,friend": ""} {
			reply := w.query("graph-exclude-indexers", excluded)
			if got := reply.Header.Get("graph-indexer-name"); got != want || (len(reply.Receipts(t)) > 0) != (want == "") {
				t.Errorf("without %q, %q answered, with receipts %v", excluded, got, reply.Receipts(t))
			}
		}

		partner.SetFault(devnet.FaultDropsRow)
		for range 600 {
			w.query("graph-exclude-indexers", "mine")
			time.Sleep(time.Second)
		}
		if shown := w.private("/network/indexers/friend"); !strings.Contains(shown, `"reason":"disagrees"`) {
			t.Errorf("a partner that drops rows shows as %s", shown)
		}
		w.query("graph-exclude-indexers", "mine").Answer(t)
	})
}
