package app_test

import (
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/accounts"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/postgrestest"
)

func TestTheStoreServesKeysAndBlocksAndCountsThroughARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, dir := gatewaytest.Network(t, devnet.Options{InMemory: true, NoKafka: true, Indexers: devnet.DefaultIndexers()[:2]}), t.TempDir()
		start := func() *gatewaytest.Gateway {
			return gatewaytest.StartOnPipes(t, network, network.Dial, func(s gatewaytest.Settings) {
				delete(s, "api_keys")
				s["store"], s["data_dir"] = "embedded", dir
			})
		}
		g, blocked := start(), network.Indexers()[0]
		key, secret, err := g.App.Store().CreateKey(t.Context(), accounts.Operator, "acme", accounts.Settings{Limits: accounts.Limits{MonthlyQueries: 6}})
		if err != nil {
			t.Fatal(err)
		}
		if _, err := g.App.Store().AddBlock(t.Context(), accounts.Block{Indexer: blocked.ID()}); err != nil {
			t.Fatal(err)
		}
		query := func() gatewaytest.Reply { return g.Query(t, devnet.Query, "Authorization", "Bearer "+secret) }
		before := blocked.Queries()
		for range 2 {
			for range 3 {
				query().Answer(t)
			}
			g.Stop() // sooner than a flush is due
			g = start()
		}
		if reply := query(); !strings.Contains(string(reply.Body), "PAYMENT_REQUIRED") {
			t.Errorf("beyond the quota: %s", reply.Body)
		}
		rows, err := g.App.Store().Usage(t.Context(), accounts.Operator, accounts.UsageQuery{To: time.Now(), By: []accounts.Dimension{accounts.ByKey}})
		if err != nil || len(rows) != 1 || rows[0].Key != key.ID || rows[0].Queries != 6 || rows[0].FeesUSD <= 0 {
			t.Errorf("usage: %+v, %v", rows, err)
		}
		if blocked.Queries() != before {
			t.Error("the blocked indexer was asked")
		}
	})
}

func TestAGatewayWaitsForAStoreThatItHasNeverRead(t *testing.T) {
	t.Parallel()
	g := gatewaytest.Launch(t, gatewaytest.Network(t, devnet.Options{NoKafka: true}), false, func(s gatewaytest.Settings) {
		s["store"] = postgrestest.URL(porttest.Reserve(t), "absent")
	})
	if ready := g.Do(t, http.MethodGet, "/ready", ""); ready.Status != http.StatusServiceUnavailable || !strings.Contains(string(ready.Body), "waiting for the store") {
		t.Errorf("/ready: %d %s", ready.Status, ready.Body)
	}
}

func TestCheckTriesTheStore(t *testing.T) {
	t.Parallel()
	settings := gatewaytest.Network(t, devnet.Options{NoKafka: true}).Config()
	delete(settings, "api_keys")
	settings["store"] = "embedded"
	wantFindings(t, nil, settings, "", `ok +store: empty`, `warn +api_keys: no key is usable yet`)

	settings["store"] = postgrestest.URL(porttest.Reserve(t), "absent")
	wantFindings(t, nil, settings, "", `FAIL +store: .*refused`)

	t.Run("with a key in PostgreSQL", func(t *testing.T) {
		url := postgrestest.Start(t).URL()
		store, err := accounts.Open(accounts.Options{URL: url, DataDir: t.TempDir()})
		if err != nil {
			t.Fatal(err)
		}
		defer store.Close()
		if _, _, err := store.CreateKey(t.Context(), accounts.Operator, "", accounts.Settings{}); err != nil {
			t.Fatal(err)
		}
		settings["store"] = url
		wantFindings(t, nil, settings, "", `ok +store: .*usable keys: 1`, `ok +api_keys: .*in the store: 1`)
	})
}
