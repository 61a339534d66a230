package app_test

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func startWithDelay(t *testing.T, seconds int) *gatewaytest.Gateway {
	network := gatewaytest.Network(t, devnet.Options{InMemory: true, NoKafka: true, Indexers: devnet.DefaultIndexers()[:1]})
	return gatewaytest.StartOnPipes(t, network, network.Dial, func(s gatewaytest.Settings) {
		s["shutdown_delay_seconds"] = seconds
		s["limits"] = gatewaytest.Settings{"indexer_timeout_seconds": 100, "query_timeout_seconds": 100}
	})
}

func TestQueriesAreServedThroughTheShutdownDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startWithDelay(t, 5)
		toldToClose := func() bool {
			path := "/api/" + devnet.APIKey + "/subgraphs/id/" + g.Net.Subgraph().String()
			response, err := g.HTTP.Post(g.URL+path, "application/json", strings.NewReader(gatewaytest.Body(devnet.Query)))
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			return response.Close
		}
		if toldToClose() {
			t.Error("a connection was closed before the signal")
		}
		began := time.Now()
		var stopping sync.WaitGroup
		stopping.Go(g.Stop)
		time.Sleep(4 * time.Second)
		if ready := g.Do(t, http.MethodGet, "/ready", ""); ready.Status != http.StatusServiceUnavailable {
			t.Errorf("/ready: %d %s", ready.Status, ready.Body)
		}
		g.Query(t, devnet.Query).Answer(t)
		if !toldToClose() {
			t.Error("a connection was kept after the signal")
		}
		stopping.Wait()
		if took := time.Since(began); took < 5*time.Second || took > 6*time.Second {
			t.Errorf("stopped after %v", took)
		}
	})
}

func TestTheLongestDelayLeavesTimeToFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startWithDelay(t, 15)
		g.Net.Indexers()[0].SetFault(devnet.FaultHang)
		var client sync.WaitGroup
		client.Go(func() { gatewaytest.Direct(g.App.Public()).Post(t, gatewaytest.SubgraphPath(g.Net), devnet.Query) })
		synctest.Wait()
		began := time.Now()
		g.Stop()
		if took := time.Since(began); took < 20*time.Second || took > 25*time.Second {
			t.Errorf("stopped after %v", took)
		}
		client.Wait()
	})
}
