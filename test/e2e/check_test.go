package e2e

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/lib/redisconn"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/proctest"
	"graphgateway/internal/testkit/redistest"
)

func wantLines(t *testing.T, output string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)^" + pattern).MatchString(output) {
			t.Errorf("no line matches %s:\n%s", pattern, output)
		}
	}
}

var timedOut = regexp.MustCompile(`i/o timeout|deadline exceeded|` + leftInSpool)

// finishCheck runs a check to its end. No peer in these tests hangs, so a time-out
// is a pause of the machine, and the check is started again. A time-out that keeps
// coming is left for the test to find.
func finishCheck(t *testing.T, start func() *proctest.Process) (output string, err error) {
	t.Helper()
	for range 4 {
		began, check := time.Now(), start()
		err = check.Wait(t)
		if output = check.Log(); !timedOut.MatchString(output) || time.Since(began) < redisconn.Timeout {
			break
		}
	}
	return output, err
}

func TestCheckNamesWhatFailsAndItsRemedy(t *testing.T) {
	t.Parallel()
	network, redis := gatewaytest.Network(t, devnet.Options{}), redistest.Start(t)
	path := writeConfig(t, network, func(s gatewaytest.Settings) {
		s["redis"] = map[string]string{"url": redis.URL()}
		s["own_indexers"] = []map[string]any{{
			"name": "node", "url": strings.TrimSuffix(network.Indexers()[0].GraphNodeURL(), "/"), "deployments": []graph.DeploymentID{network.Deployment()},
		}}
	})
	check := func() *proctest.Process { return run(t, "check", path) }
	good, err := finishCheck(t, check)
	if err != nil {
		t.Errorf("%v:\n%s", err, good)
	}
	wantLines(t, good, `ok +config`, `ok +trusted_indexers\[1\]`, `ok +own indexer node`, `ok +kafka`, `ok +api_keys`, `ok +redis`, `ok +exchange_rate_provider`)

	network.TrustedIndexers()[1].SetDown(true)
	network.Indexers()[0].SetFault(devnet.FaultDown)
	redis.Kill()
	bad, err := finishCheck(t, check)
	if err == nil || strings.Contains(bad, network.TrustedIndexers()[1].Token()) {
		t.Errorf("it passed, or shows a token:\n%s", bad)
	}
	wantLines(t, bad, `ok +trusted_indexers\[0\]`, `FAIL +trusted_indexers\[1\].*\n +→ url`, `FAIL +own indexer node`, `FAIL +redis.*\n +→ check redis.url`)
}

func TestCheckQueryExplainsRefusalsAndExportsItsReceipts(t *testing.T) {
	t.Parallel()
	var network *devnet.Network
	var indexers []*devnet.Indexer
	output, err := finishCheck(t, func() *proctest.Process {
		network = gatewaytest.Network(t, devnet.Options{})
		indexers = network.Indexers()
		indexers[0].SetFault(devnet.FaultNoEscrow)
		indexers[1].SetFault(devnet.FaultDenied)
		indexers[2].SetFault(devnet.FaultForged)
		return run(t, "check", writeConfig(t, network, nil), "--query", network.Subgraph().String())
	})
	if err == nil {
		t.Error("it passed")
	}
	wantLines(t, output,
		`FAIL +indexer `+indexers[0].ID().String()+`: BadResponse\(402\).*\n +→ it does not know our signer`,
		`FAIL +indexer `+indexers[1].ID().String()+`.*\n +→ it has stopped trusting the payer`,
		`FAIL +indexer `+indexers[2].ID().String()+`.*\n +→ .*dispute_manager`,
		`ok +indexer `+indexers[3].ID().String()+`: answered`)
	var exported graph.Wei
	for _, query := range exportedQueries(t, network.KafkaAddr()) {
		exported = exported.Add(query.Attempts[0].Fee)
	}
	if count, seen := network.Totals(); count != len(indexers) || seen != exported {
		t.Errorf("indexers saw %d receipts of %v wei; Kafka has %v", count, seen, exported)
	}
}
