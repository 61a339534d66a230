package realnode

import (
	"encoding/json"
	"net/http"
	"testing"
	"time"
)

func TestTwoNodes(t *testing.T) {
	t.Parallel()
	s := Start(t)
	a, b := s.Node(Healthy), s.Node(Healthy)
	s.Chain.Run()
	a.AwaitHead(Healthy)
	b.AwaitHead(Healthy)
	g := startGateway(t, s, own([]*Node{a, b}, Healthy))
	allServed := func(t *testing.T, span time.Duration) {
		t.Helper()
		during(span, func() { wantSwap(t, g.ask(t, Healthy, newestSwap)) })
	}
	allServed(t, 3*time.Second)

	a.Pause(Healthy)
	t.Run("one paused", func(t *testing.T) {
		allServed(t, 25*time.Second)
		paused, err := a.Status(Healthy)
		if err != nil || !paused.Paused {
			t.Fatalf("%+v, %v", paused, err)
		}
		fresh := g.ask(t, Healthy, newestSwap, exclude, a.address())
		if wantSwap(t, fresh).BlockNumber <= paused.Latest || fresh.Header.Get("graph-indexed") == "" {
			t.Errorf("the running node's answer: %v %s", fresh.Header, fresh.Body)
		}
		var status struct{ Head uint64 }
		body := g.Do(t, http.MethodGet, g.path(Healthy)+"/status", "").Body
		if err := json.Unmarshal(body, &status); err != nil || status.Head <= paused.Latest {
			t.Errorf("want a head above the paused node's %d, got %s", paused.Latest, body)
		}
		stale := g.ask(t, Healthy, newestSwap, exclude, b.address())
		if label, lag := secondsBehind(t, stale), wantSwap(t, stale).age()-wantSwap(t, fresh).age(); label < lag-3*time.Second {
			t.Errorf("the paused node's answer is %v behind, and labelled %v", lag, label)
		}
		during(2*time.Second, func() {
			if got := wantSwap(t, g.ask(t, Healthy, newestSwap, maxBehind, "10")); got.BlockNumber <= paused.Latest {
				t.Fatalf("under a limit of 10 s, got an answer %v old", got.age())
			}
		})
	})
	a.Resume(Healthy)
	a.AwaitHead(Healthy)
	t.Run("resumed", func(t *testing.T) {
		Eventually(t, recovery, g.serves(t, exclude, b.address(), maxBehind, "10"))
	})

	b.Kill()
	t.Run("one down", func(t *testing.T) { allServed(t, 5*time.Second) })
	b.Start()
	b.awaitAnswer(t)
	t.Run("restarted", func(t *testing.T) { Eventually(t, recovery, g.serves(t, exclude, a.address())) })

	a.Database.SetCut(true)
	t.Run("one cut from its database", func(t *testing.T) { allServed(t, 10*time.Second) })
	a.Database.SetCut(false)
	a.awaitAnswer(t)
	t.Run("joined again", func(t *testing.T) { Eventually(t, recovery, g.serves(t, exclude, b.address())) })
}

// recovery is how soon a node that answers again must be used.
const recovery = 2 * time.Second

func TestOnlyNode(t *testing.T) {
	t.Parallel()
	s := Start(t)
	node := s.Node(Healthy)
	s.Chain.Run()
	node.AwaitHead(Healthy)
	g := startGateway(t, s, own([]*Node{node}, Healthy))
	wantSwap(t, g.ask(t, Healthy, newestSwap))

	node.Database.SetCut(true)
	t.Run("cut from its database", func(t *testing.T) { g.wantRetryable(t, 15*time.Second) })
	node.Database.SetCut(false)
	node.awaitAnswer(t)
	t.Run("joined again", func(t *testing.T) { Eventually(t, recovery, g.serves(t)) })

	node.Kill()
	s.Chain.Idle()
	t.Run("down", func(t *testing.T) { g.wantRetryable(t, 80*time.Second) })
	node.Start()
	node.awaitAnswer(t)
	t.Run("restarted", func(t *testing.T) { Eventually(t, recovery, g.serves(t)) })
}

// wantRetryable checks that, throughout an outage, every query gets a retryable error.
func (g gateway) wantRetryable(t *testing.T, span time.Duration) {
	t.Helper()
	during(span, func() {
		reply := g.ask(t, Healthy, newestSwap)
		if failure := reply.Failure(); failure == nil || !failure.Extensions.Retryable {
			t.Fatalf("want a retryable error, got %s", reply.Body)
		}
	})
}
