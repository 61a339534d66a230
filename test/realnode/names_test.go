package realnode

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"
)

// TestNames gives the gateway only the nodes' URLs, and deploys a new version under load.
func TestNames(t *testing.T) {
	for _, mode := range []string{"synced", "instant"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := Start(t)
			s.NodeEnv = []string{"EXPERIMENTAL_SUBGRAPH_VERSION_SWITCHING_MODE=" + mode}
			a, b := s.Node(Healthy), s.Node(Healthy)
			s.Chain.Run()
			a.AwaitHead(Healthy)
			b.AwaitHead(Healthy)
			g := startGateway(t, s, settings{"fanout": "hedged", "own_indexers": []settings{
				{"name": "a", "url": a.URL, "status_url": a.StatusURL},
				{"name": "b", "url": b.URL, "status_url": b.StatusURL},
			}})
			old, next := s.Deployment(Healthy).String(), s.Deployment(NewVersion).String()
			clients := watchName(t, g, string(Healthy))
			clients.await(t, old, "a", "b")

			// b stops a few minutes short of the head, where its lag alone would not rule it out.
			stop := s.Chain.Head() - 30
			_, release := b.Database.Hold(fmt.Sprintf("0x%016x", stop+1))
			b.Redeploy(Healthy, NewVersion)
			b.Await(NewVersion, func(status Status) bool { return status.Latest == stop })
			a.Redeploy(Healthy, NewVersion)
			clients.await(t, next, "a")
			during(3*time.Second, func() {})
			release()
			clients.await(t, next, "b")

			seen, oldest := clients.stop(), uint64(0)
			var versions []string
			var newest, setbacks uint64
			for _, answer := range seen {
				versions = append(versions, answer.version)
				if newest = max(newest, answer.block); answer.block+10 < newest {
					setbacks++
				}
				oldest = max(oldest, answer.head-min(answer.block, answer.head))
			}
			if versions = slices.Compact(versions); !slices.Equal(versions, []string{old, next}) {
				t.Errorf("the versions came as %v", versions)
			}
			// In instant mode graph-node stops the old version, and nothing fresher exists until the new one has
			// synced. Meanwhile a hedge may go to the copy that stopped first.
			t.Logf("%d answers, at most %d blocks behind the chain; %d over ten blocks behind an earlier one", len(seen), oldest, setbacks)
			if mode == "synced" && (oldest > 10 || setbacks > 0) || int(setbacks) > len(seen)/100 {
				t.Error("that is too stale")
			}
		})
	}
}

type namedAnswer struct {
	version, node string
	block, head   uint64
}

// nameWatch is a client that queries a name, one query after the other.
type nameWatch struct {
	stop func() []namedAnswer

	mu   sync.Mutex
	seen []namedAnswer
}

func watchName(t *testing.T, g gateway, name string) *nameWatch {
	w, done := new(nameWatch), make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for ticks := time.Tick(25 * time.Millisecond); ; {
			head, reply := g.stack.Chain.Head(), g.Post(t, "/api/subgraphs/name/"+name, newestSwap)
			found, err := readSwap(reply.Body)
			if err != nil {
				t.Error(err)
			}
			w.mu.Lock()
			w.seen = append(w.seen, namedAnswer{reply.Header.Get("graph-deployment"), reply.Header.Get("graph-indexer-name"), found.BlockNumber, head})
			w.mu.Unlock()
			select {
			case <-ticks:
			case <-done:
				return
			}
		}
	})
	w.stop = sync.OnceValue(func() []namedAnswer {
		close(done)
		running.Wait()
		return w.seen
	})
	t.Cleanup(func() { w.stop() })
	return w
}

// await returns once each of the nodes has answered for a version.
func (w *nameWatch) await(t *testing.T, version string, nodes ...string) {
	t.Helper()
	Eventually(t, 2*patience, func() error {
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, node := range nodes {
			if !slices.ContainsFunc(w.seen, func(a namedAnswer) bool { return a.version == version && a.node == node }) {
				return fmt.Errorf("%s has not answered for %s", node, version)
			}
		}
		return nil
	})
}
