package payments

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"graphgateway/internal/config"
	"graphgateway/internal/lib/logging"
)

func TestTheWalksConfigLoadsAndADryRunNeedsNoPayersKey(t *testing.T) {
	page, err := os.ReadFile("../../../docs/network.md")
	if err != nil {
		t.Fatal(err)
	}
	text := regexp.MustCompile("(?s)```json(.*?)```").FindSubmatch(page)[1]
	text = bytes.Replace(text, []byte("PAYER_ADDRESS"), []byte("0x1a642f0e3c3af545e7acbd38b07251b3990914f1"), 1)
	for name, value := range map[string]string{
		"API_KEY": strings.Repeat("a", 32), "NETWORK_SUBGRAPH_URL": "https://indexer.example/subgraphs/id/Qm", "NETWORK_SUBGRAPH_TOKEN": "token", "RPC_URL": "https://rpc.example",
	} {
		t.Setenv(name, value)
	}
	dir := t.TempDir()
	writeKey := func(name, octet string) {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(strings.Repeat(octet, 32)+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	writeKey("signer.key", "02")
	cfg, warnings, err := config.Parse(text, dir)
	if err != nil || len(warnings) > 0 {
		t.Fatal(err, warnings)
	}
	logs := logging.New(io.Discard, "", false)
	defer logs.Close()
	if _, err := EscrowOptions(cfg, logs, true); err != nil {
		t.Errorf("a dry run: %v", err)
	}
	if _, err := EscrowOptions(cfg, logs, false); err == nil || !strings.Contains(err.Error(), "secret_key") {
		t.Errorf("without the payer's key: %v", err)
	}
	writeKey("payer.key", "01")
	if options, err := EscrowOptions(cfg, logs, false); err != nil || !options.FundIdle {
		t.Errorf("with it: %v", err)
	}
}
