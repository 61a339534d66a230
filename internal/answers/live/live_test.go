package live_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"graphgateway/auth"
	"graphgateway/internal/answers/live"
	"graphgateway/internal/devnet"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
	"graphgateway/internal/pb/keyspb"
	"graphgateway/internal/testkit/gatewaytest"
)

var keyA, keyB, keyC = strings.Repeat("a", 32), strings.Repeat("b", 32), strings.Repeat("c", 32)

// rig is a Hub on a real dispatcher, with one indexer and a block a second.
type rig struct {
	*testing.T
	*gatewaytest.Gateway
	hub  *live.Hub
	keys *auth.Service
}

func start(t *testing.T, options auth.Options) *rig {
	g := gatewaytest.Start(t, devnet.Options{InMemory: true, Indexers: []devnet.IndexerSpec{{}}}, nil)
	keys, err := auth.New(options)
	if err != nil {
		t.Fatal(err)
	}
	limits := live.Limits{Max: 100, MaxPerKey: 100, MaxBytes: 1 << 20, Interval: time.Second}
	hub := live.New(live.Options{Dispatcher: g.App.Dispatcher(), Keys: keys, Limits: limits, Strained: func() bool { return false }})
	t.Cleanup(func() { hub.Close(); hub.Wait() })
	return &rig{t, g, hub, keys}
}

type client struct {
	blocks []uint64
	end    *live.End
}

func (r *rig) subscribe(key, query string) *atomic.Pointer[client] {
	grant, err := r.keys.Authenticate(key, "")
	if err != nil {
		r.Fatal(err)
	}
	request, _ := graphql.NewParser(graphql.Options{}).Post("application/graphql", []byte(query))
	q := &dispatch.Query{Grant: grant, Target: dispatch.Target{Subgraph: new(r.Net.Subgraph())}, Request: request}
	c, woken := new(atomic.Pointer[client]), make(chan struct{}, 100)
	c.Store(&client{})
	s, refusal := r.hub.Subscribe(q, live.Caller{Key: key}, func() { woken <- struct{}{} })
	if refusal != nil {
		r.Fatal(refusal)
	}
	go func() {
		for seen := (client{}); seen.end == nil; c.Store(new(seen)) {
			<-woken
			var push *live.Push
			if push, seen.end = s.Next(); push != nil {
				seen.blocks = append(seen.blocks, push.Outcome.Block)
			}
		}
	}()
	synctest.Wait()
	return c
}

func pass(d time.Duration) { time.Sleep(d); synctest.Wait() }

func TestKeysShareOneSearchABlockAndItsFees(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, auth.Options{Fixed: []auth.Key{{Key: keyA}, {Key: keyB}, {Key: keyC, Limits: auth.Limits{MonthlyCap: 1}}}})
		a, b, capped := r.subscribe(keyA, devnet.Query), r.subscribe(keyB, devnet.Query), r.subscribe(keyC, devnet.Query)
		if searches, _ := r.Net.Totals(); searches != 1 || len(b.Load().blocks) != 1 {
			t.Errorf("a newcomer got %v after %d searches", b.Load().blocks, searches)
		}
		pass(59 * time.Second)
		if searches, _ := r.Net.Totals(); searches > 60 || len(a.Load().blocks) < 55 || capped.Load().end == nil || capped.Load().end.Reason != live.ReasonKey {
			t.Errorf("%d searches, %d pushes, and the capped key has %+v", searches, len(a.Load().blocks), capped.Load())
		}
		grantA, _ := r.keys.Authenticate(keyA, "")
		grantB, _ := r.keys.Authenticate(keyB, "")
		useA, useB := grantA.Usage(), grantB.Usage()
		if ratio := useA.SpentUSD / useB.SpentUSD; !(ratio > 0.8 && ratio < 1.25) || int(useA.Queries) != len(a.Load().blocks) || int(useB.Queries) != len(b.Load().blocks) {
			t.Errorf("%d and %d pushes count as %+v and %+v", len(a.Load().blocks), len(b.Load().blocks), useA, useB)
		}
	})
}

func TestFailuresIdlenessAndReorgsPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, auth.Options{Fixed: []auth.Key{{Key: keyA}}})
		c, indexer := r.subscribe(keyA, devnet.Query), r.Net.Indexers()[0]
		wantHead := func(after string) {
			t.Helper()
			if pass(3 * time.Minute); c.Load().end != nil || c.Load().blocks[len(c.Load().blocks)-1] != r.Net.Head().Number {
				t.Fatalf("after %s: %+v, with the head at %d", after, c.Load(), r.Net.Head().Number)
			}
		}
		indexer.SetFault(devnet.Fault5xx)
		pass(time.Minute)
		indexer.SetFault(devnet.FaultNone)
		r.Net.SetIdle(true)
		wantHead("failures")
		before, pushes := indexer.Queries(), len(c.Load().blocks)
		if pass(5 * time.Minute); indexer.Queries()-before > 11 || len(c.Load().blocks) != pushes {
			t.Errorf("an idle chain cost %d searches and %d pushes", indexer.Queries()-before, len(c.Load().blocks)-pushes)
		}
		r.Net.Reorg(10)
		wantHead("a reorg")
	})
}

func TestRevokedKeyEndsWhileNothingChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		record := func(kind keyspb.EventType) auth.TopicRecord {
			value, _ := proto.Marshal(&keyspb.KeyEvent{EventType: kind, Id: 1, Key: keyA})
			return auth.TopicRecord{Value: value}
		}
		r := start(t, auth.Options{Topic: func(ctx context.Context, send func(auth.TopicRecord), caughtUp func()) error {
			send(record(keyspb.EventType_CREATED))
			caughtUp()
			time.Sleep(time.Minute)
			send(record(keyspb.EventType_DELETED))
			<-ctx.Done()
			return nil
		}})
		r.Net.SetIdle(true)
		go func() { _ = r.keys.Run(t.Context()) }()
		pass(2 * time.Second)
		c := r.subscribe(keyA, devnet.Query)
		if pass(65 * time.Second); len(c.Load().blocks) != 1 || c.Load().end == nil || c.Load().end.Err.Code != dispatch.CodeUnauthenticated {
			t.Errorf("got %+v", c.Load())
		}
	})
}
