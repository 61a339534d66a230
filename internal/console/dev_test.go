package console_test

import (
	"net/http"
	"testing"

	"graphgateway/graph"
	"graphgateway/internal/console/devpanel"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func TestDevSwitchesShowFailover(t *testing.T) {
	t.Parallel()
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("a", "b"), NoKafka: true})
	g := startDev(t, network, func(gatewaytest.Settings) {})
	g.private.Do(t, http.MethodPut, "/dev/indexers/a", `{"fault":"forged"}`)
	g.private.Do(t, http.MethodPut, "/dev/switches", `{"traffic":true}`)
	eventually(t, "an answer from the honest indexer", func() bool {
		for _, outcome := range get[struct {
			Recent []struct{ Indexer graph.IndexerID }
		}](t, g.private, "/dev/state").Recent {
			if outcome.Indexer == network.Indexer("b").ID() {
				return true
			}
		}
		return false
	})
	if fault := network.Indexer("a").Fault(); fault != devnet.FaultForged {
		t.Errorf("the fault is %s", fault)
	}
}

func TestDevSwitchesRefuse(t *testing.T) {
	t.Parallel()
	network := gatewaytest.Network(t, devnet.Options{Indexers: named("a"), InMemory: true})
	local := gatewaytest.Direct(devpanel.New(network, ""))
	renamed := gatewaytest.Client{URL: "http://elsewhere.example", HTTP: local.HTTP}
	const down = `{"fault":"down"}`
	for name, c := range map[string]struct {
		reply gatewaytest.Reply
		want  int
	}{
		"another site":   {local.Do(t, http.MethodPut, "/dev/indexers/a", down, "Sec-Fetch-Site", "cross-site"), http.StatusForbidden},
		"another origin": {local.Do(t, http.MethodPut, "/dev/indexers/a", down, "Origin", "http://127.0.0.1:8080"), http.StatusForbidden},
		"another host":   {renamed.Do(t, http.MethodPut, "/dev/indexers/a", down, "Sec-Fetch-Site", "same-origin"), http.StatusForbidden},
		"a form":         {local.Do(t, http.MethodPost, "/dev/indexers/a", down), http.StatusMethodNotAllowed},
		"a wrong name":   {local.Do(t, http.MethodPut, "/dev/indexers/z", down), http.StatusBadRequest},
		"a wrong fault":  {local.Do(t, http.MethodPut, "/dev/indexers/a", `{"fault":"dawn"}`), http.StatusBadRequest},
		"a wrong switch": {local.Do(t, http.MethodPut, "/dev/switches", `{"load":true}`), http.StatusBadRequest},
		"no broker":      {local.Do(t, http.MethodPut, "/dev/switches", `{"kafka_down":true}`), http.StatusBadRequest},
	} {
		if c.reply.Status != c.want {
			t.Errorf("%s: got %d %s, want %d", name, c.reply.Status, c.reply.Body, c.want)
		}
	}
	if fault := network.Indexer("a").Fault(); fault != devnet.FaultNone {
		t.Errorf("a refused request set the fault %s", fault)
	}
}
