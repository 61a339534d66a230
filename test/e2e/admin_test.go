package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/proctest"
)

// command runs the binary to its end, and expects the pattern in its output.
func command(t *testing.T, succeeds bool, pattern string, args ...string) []string {
	t.Helper()
	p := run(t, args...)
	if err := p.Wait(t); (err == nil) != succeeds {
		t.Fatalf("gateway %q: %v\n%s", args, err, p.Log())
	}
	return p.Await(t, pattern)
}

func TestAdminCommands(t *testing.T) {
	network := gatewaytest.Network(t, devnet.Options{NoKafka: true})
	g := startGateway(t, writeConfig(t, network, func(s gatewaytest.Settings) {
		s["store"], s["admin_token"], s["port_metrics"] = "embedded", adminToken, porttest.Reserve(t)
	}))
	works := func(secret string) bool {
		return g.Post(t, gatewaytest.SubgraphPath(network), devnet.Query, "Authorization", "Bearer "+secret).Failure() == nil
	}
	t.Setenv("GATEWAY_ADMIN_URL", "")
	t.Setenv("GATEWAY_ADMIN_TOKEN", "")
	command(t, false, "set GATEWAY_ADMIN_TOKEN", "keys", "list", "--url", g.private.URL)
	const made = `(?s)Key (\S+) is (.+?)\. Its.*\n([0-9a-f]{32})\n`
	key := command(t, true, made, "keys", "create", "--config", g.config, "--customer", "acme", "--name", "=shop\u202e", "--domains", "a.example,b.example")
	id := key[1]

	t.Setenv("GATEWAY_ADMIN_URL", g.private.URL)
	t.Setenv("GATEWAY_ADMIN_TOKEN", "not-the-admin-token")
	command(t, false, "want the config's admin_token", "keys")
	t.Setenv("GATEWAY_ADMIN_TOKEN", adminToken)
	command(t, false, "not as the admin API does", "keys", "--url", g.URL)
	command(t, true, id+`.* acme +=shop\\u202e +active +domains=\["a.example","b.example"\]\n`, "keys", "list")
	command(t, true, `"name":"=shop\\u202e"`, "keys", "list", "--json")
	command(t, false, "--domains is empty", "keys", "create", "--domains", "")
	command(t, false, "--aliases is empty", "keys", "change", id, "--aliases", "")
	command(t, false, "want an id as list shows it", "keys", "revoke", key[3])
	command(t, false, "nothing to change", "keys", "change", id)
	command(t, false, "quorum: want 2 or 3", "keys", "change", id, "--quorum", "7")
	if works(key[3]) {
		t.Error("a key for two domains works from neither")
	}
	command(t, true, `active +monotonic=false monthly_cap_usd=2.5\n`, "keys", "change", id, "--clear", "domains", "--monthly-cap-usd", "2.5", "--no-monotonic")
	rotated := command(t, true, made, "keys", "rotate", id, "--overlap", "1h")
	if !works(key[3]) || !works(rotated[3]) || !strings.HasPrefix(rotated[2], "rotating until") {
		t.Errorf("want both secrets to work: %s", rotated[0])
	}
	command(t, true, "Revoked", "keys", "revoke", id)
	if works(rotated[3]) {
		t.Error("a revoked key works")
	}

	indexer, deployment := network.Indexers()[0].ID().String(), network.Deployment().String()
	block := command(t, true, `\n(\S+) +`+indexer+` +`+deployment+` +20\S+Z +wrong data\n`, "block", "add", indexer, "--deployment", deployment, "--reason", "wrong data", "--for", "1h")
	command(t, true, block[1], "block", "list")
	command(t, true, "Removed", "block", "remove", block[1])
	command(t, false, "not found", "block", "remove", block[1])

	command(t, true, `CUSTOMER +QUERIES +FAILED +FEES_USD\nacme +2 +0 `, "usage", "--by", "customer", "--from", "2020-01-01")
	command(t, true, `\n`+id+`,'=shop\\u202e,2,0,`, "usage", "--csv", "--from", "2020-01-01")
	command(t, true, `From 2024-02-01 to 2024-02-29`, "usage", "--month", "2024-02")

	reload := func() gatewaytest.Reply {
		return g.private.Do(t, http.MethodPost, "/admin/reload", "", "Authorization", "Bearer "+adminToken)
	}
	if reply := reload(); reply.Status != http.StatusOK || !strings.Contains(string(reply.Body), `"applied":[]`) {
		t.Errorf("reloading the same file: %d %s", reply.Status, reply.Body)
	}
	if err := os.WriteFile(g.config, []byte(`{"port_api": "x"}`), 0o600); err != nil {
		t.Fatal(err)
	}
	if reply := reload(); reply.Status != http.StatusUnprocessableEntity || !strings.Contains(string(reply.Body), "port_api") {
		t.Errorf("reloading a bad file: %d %s", reply.Status, reply.Body)
	}
}

func TestDevPrintsACommandThatMakesAKey(t *testing.T) {
	t.Parallel()
	dev := proctest.Gateway(t, "warn", "dev", "--port=0", "--private-port=0")
	command(t, true, `\n[0-9a-f]{32}\n`, strings.Fields(dev.Await(t, `gateway (keys create .*)\n`)[1])...)
	dev.Stop(t)
}

func TestHelpAndVersion(t *testing.T) {
	t.Parallel()
	command(t, true, `(?s)Usage: gateway <command>.*keys create`, "help")
	command(t, true, `(?s)Usage: gateway keys rotate.*--overlap`, "help", "keys", "rotate")
	command(t, true, `^gateway \S+\ngo`, "--version")
}
