package realnode

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestChain(t *testing.T) {
	t.Parallel()
	s := Start(t)
	node := s.Node(Healthy)
	s.Chain.Run()
	node.AwaitHead(Healthy)
	g := startGateway(t, s, own([]*Node{node}, Healthy))
	during(15*time.Second, func() { wantSwap(t, g.ask(t, Healthy, newestSwap)) }) // long enough to show its pace
	s.Chain.Idle()
	node.AwaitHead(Healthy)

	t.Run("idle, then resumed", func(t *testing.T) {
		during(30*time.Second, func() { wantSwap(t, g.ask(t, Healthy, newestSwap)) })
		// These may be refused, since one node cannot show that the chain is idle.
		during(40*time.Second, func() { g.ask(t, Healthy, newestSwap, maxBehind, "30") })
		s.Chain.Mine(1)
		node.AwaitHead(Healthy)
		wantSwap(t, g.ask(t, Healthy, newestSwap, maxBehind, "30"))
	})

	t.Run("a burst", func(t *testing.T) {
		s.Chain.Mine(8)
		node.AwaitHead(Healthy)
		began := time.Now()
		g.wantAsNode(t, node, Healthy, fmt.Sprintf(`{ tokens(block: {number_gte: %d}) { txCount } }`, s.Chain.Head()))
		if took := time.Since(began); took > recovery {
			t.Errorf("a block that the node has took %v", took)
		}
	})

	t.Run("a reorg", func(t *testing.T) {
		miner := s.Chain.Reorg(3)
		node.AwaitHead(Healthy)
		reply := g.ask(t, Healthy, newestSwap)
		if got := wantSwap(t, reply); got.Sender != miner {
			t.Errorf("got %+v, want the fork of %s", got, miner)
		}
		if indexed := reply.Header.Get("graph-indexed"); !strings.Contains(indexed, s.Chain.Hash(s.Chain.Head())) {
			t.Errorf("graph-indexed is %q, not the new head", indexed)
		}
	})

	t.Run("a reorg during a query", func(t *testing.T) {
		direct, _ := acrossReorg(t, node, func(query string) []byte {
			reply, _ := node.Query(Healthy, query)
			return reply.Body
		})
		if !bytes.Contains(direct, []byte("the chain was reorganized while executing")) {
			t.Fatalf("graph-node itself says %s", direct)
		}
		body, miner := acrossReorg(t, node, func(query string) []byte { return g.ask(t, Healthy, query).Body })
		if got, err := readSwap(body); err != nil || got.Sender != miner {
			t.Errorf("got %s, want the fork of %s", body, miner)
		}
	})
}

// acrossReorg keeps a query's SQL back until the node has followed a reorg.
func acrossReorg(t *testing.T, node *Node, send func(query string) []byte) (body []byte, miner string) {
	t.Helper()
	caught, release := node.Database.Hold("held back")
	defer release()
	answered := make(chan []byte, 1)
	go func() {
		answered <- send(`{ swaps(first: 1, orderBy: blockNumber, orderDirection: desc, where: {id_not: "held back"}) { sender } }`)
	}()
	select {
	case <-caught:
	case body := <-answered:
		t.Fatalf("the query never reached the database: %s", body)
	}
	miner = node.stack.Chain.Reorg(2)
	node.AwaitHead(Healthy)
	release()
	return <-answered, miner
}
