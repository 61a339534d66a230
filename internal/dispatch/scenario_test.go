package dispatch_test

import (
	"sync"
	"testing"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// No scenario's fresh indexers are this far behind; its stale ones are far more.
const freshWithin = 2 * time.Minute

func TestScenarios(t *testing.T) {
	for _, fanout := range []string{"parallel", "hedged"} {
		for _, scenario := range devnet.Scenarios() {
			t.Run(fanout+"/"+scenario.Name, func(t *testing.T) {
				edit := func(s gatewaytest.Settings) { s["fanout"] = fanout }
				onFakeTime(t, scenario.Options, edit, func(t *testing.T, g *gatewaytest.Gateway) { play(t, g, scenario) })
			})
		}
	}
}

func play(t *testing.T, g *gatewaytest.Gateway, scenario devnet.Scenario) {
	var steps sync.WaitGroup
	steps.Go(func() { scenario.Play(t.Context(), g.Net) })
	load(t, g, 500*time.Millisecond, scenario.Duration, func(reply gatewaytest.Reply) {
		if answer := reply.Answer(t); reply.Failure() == nil {
			if age := time.Since(g.Net.Block(answer.Block).Time); age > freshWithin {
				t.Errorf("an answer from %s is %v old", reply.Header.Get("graph-indexer"), age)
			}
		}
	})
	steps.Wait()
	if served := g.Query(t, devnet.Query).Answer(t).Deployment; served != g.Net.Deployment() {
		t.Errorf("serving %s, not the newest synced version %s", served, g.Net.Deployment())
	}
}
