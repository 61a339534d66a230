package looptest

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"regexp"
	"testing"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

func wantLines(t *testing.T, output string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)^" + pattern).MatchString(output) {
			t.Errorf("no line matches %s:\n%s", pattern, output)
		}
	}
}

// editConfig changes the binary's config in place.
func (o *operator) editConfig(edit func(settings, escrow gatewaytest.Settings)) {
	var settings gatewaytest.Settings
	must(0, json.Unmarshal(must(os.ReadFile(o.config)), &settings))
	section, _ := settings["escrow"].(map[string]any)
	edit(settings, section)
	must(0, os.WriteFile(o.config, must(json.Marshal(settings)), 0o600))
}

func TestCheckAsksTheChainAboutSignersAndFunds(t *testing.T) {
	t.Parallel()
	s, spare := newSolo(newChain(t)), newWallet()
	s.configureOn(gatewaytest.Network(t, devnet.Options{}))
	s.editConfig(func(_, escrow gatewaytest.Settings) {
		escrow["signers"] = []string{spare.hex}
		delete(escrow, "secret_key")
	})
	output := func(name string, flags ...string) (string, error) {
		process := s.command(name, flags...)
		err := process.Wait(t)
		return process.Log(), err
	}
	signer := "signer " + s.signer.Address().String()

	before, err := output("check")
	if wantLines(t, before, `FAIL +`+signer+`: the collector has not authorized it`, `FAIL +escrow: 0 of \d+ `); err == nil {
		t.Error("the check passed")
	}
	plan, err := output("escrow", "--dry-run")
	if wantLines(t, plan, `To do: authorize `+signer); err != nil {
		t.Errorf("a dry run without the payer's key: %v", err)
	}
	refusal, _ := output("escrow")
	wantLines(t, refusal, `.*escrow.secret_key: missing`)

	s.run(nil, "")
	after, err := output("check")
	if wantLines(t, after, `ok +`+signer, `warn +signer `+spare.Address().String(), `ok +escrow: 2 of \d+ .* with 80 GRT`); err != nil {
		t.Errorf("%v:\n%s", err, after)
	}
}

func TestLosingKafkaAfterCatchingUpIsAWarning(t *testing.T) {
	t.Parallel()
	s, network := newSolo(newChain(t)), gatewaytest.Network(t, devnet.Options{})
	s.configureOn(network)
	s.editConfig(func(_, escrow gatewaytest.Settings) { escrow["update_interval_seconds"] = 1 })
	s.setNode(nil)
	manager := s.command("escrow")
	metrics := "http://" + manager.Await(t, `"msg":"escrow manager started".*"metrics":"([^"]+)"`)[1] + "/metrics"
	manager.Await(t, cycleEnded)
	network.SetKafkaDown(true)
	manager.Await(t, `input \\"fees\\" is over 30s old(?s:.*)`+cycleEnded)
	wantLines(t, get(t, metrics), `gw_escrow_input_age_seconds\{input="fees"\} ([3-9]\d|\d{3})`, `gw_escrow_warnings [12]`)
	manager.Stop(t)
}

func get(t *testing.T, url string) string {
	response, err := http.DefaultClient.Do(must(http.NewRequestWithContext(patient(t), http.MethodGet, url, nil)))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return string(must(io.ReadAll(response.Body)))
}
