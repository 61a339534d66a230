package config

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"graphgateway/graph"
)

func TestEverySecretMayBeAReference(t *testing.T) {
	secret := regexp.MustCompile(`"[^"]*(hunter2|5ec2e7|://)[^"]*"`)
	for _, name := range []string{"full.json", "keys-url.json", "keys-topic.json"} {
		for _, prefix := range []string{envPrefix, filePrefix} {
			machine := sampleHost()
			machine["PAYER_KEY"] = payerKey
			source := secret.ReplaceAllStringFunc(sample(name), func(quoted string) string {
				name, text := "SECRET_"+strconv.Itoa(len(machine)), must(strconv.Unquote(quoted))
				if prefix == envPrefix {
					machine[name] = text
				} else {
					machine["/etc/gateway/"+name] = "\uFEFF" + text + "\r\n"
				}
				return strconv.Quote(prefix + name)
			})
			noSecrets(t, source)
			got, want := machine.clean(t, source), machine.clean(t, sample(name))
			if want.Escrow != nil {
				equal(t, must(got.Escrow.LoadRPCURL()), must(want.Escrow.LoadRPCURL()))
				equal(t, must(got.Escrow.LoadSigners()), must(want.Escrow.LoadSigners()))
				got.Escrow, want.Escrow = nil, nil
			}
			equal(t, got, want)
		}
	}
}

func TestEscrowSecretsAreReadOnDemand(t *testing.T) {
	machine := sampleHost()
	source := edit(sample("full.json"), `/escrow/rpc_url = "env:RPC"`, `/escrow/signers = ["file:old", "`+signerKey+`"]`)
	escrow := machine.clean(t, source).Escrow

	_, err := escrow.LoadPayerKey()
	contains(t, err, ": escrow.secret_key: environment variable PAYER_KEY is not set")
	_, err = escrow.LoadRPCURL()
	contains(t, err, "escrow.rpc_url: environment variable RPC is not set")
	machine["/etc/gateway/old"] = "\n"
	_, err = escrow.LoadSigners()
	contains(t, err, "escrow.signers[0]: file /etc/gateway/old is empty")

	machine["PAYER_KEY"] = signerKey
	_, err = escrow.LoadPayerKey()
	contains(t, err, "but receipts.payer is 0x1a642f0e3c3af545e7acbd38b07251b3990914f1")
	noSecrets(t, err)

	machine["PAYER_KEY"], machine["RPC"], machine["/etc/gateway/old"] = payerKey, "http://rpc.example", DevSignerKey
	equal(t, must(escrow.LoadPayerKey()), must(graph.ParseSigningKey(payerKey)))
	equal(t, must(escrow.LoadRPCURL()).Host, "rpc.example")
	equal(t, must(escrow.LoadSigners()), []*graph.SigningKey{
		must(graph.ParseSigningKey(signerKey)), must(graph.ParseSigningKey(DevSignerKey)),
	})

	_, err = machine.clean(t, edit(source, "/receipts/chain_id = 42161")).Escrow.LoadSigners()
	contains(t, err, "escrow.signers[0]: this is the local network's well-known key")
}

func TestOnlyADryRunDoesWithoutThePayersKey(t *testing.T) {
	source := edit(sample("full.json"), "/escrow/secret_key")
	_, err := sampleHost().clean(t, source).Escrow.LoadPayerKey()
	contains(t, err, "escrow.secret_key: missing")
	// The file need not say that it is a dry run, since a flag can.
	_, err = sampleHost().clean(t, edit(source, "/escrow/dry_run")).Escrow.LoadPayerKey()
	contains(t, err, "escrow.secret_key: missing")
}

func TestPrintingAConfigShowsNoSecret(t *testing.T) {
	c := sampleHost().clean(t, sample("full.json"))
	for _, part := range []any{c, c.Network, c.X402, c.Escrow, c.RedisURL, c.Kafka} {
		var out strings.Builder
		fmt.Fprintf(&out, "%v %+[1]v %#[1]v %[1]s %[1]q %s", part, must(json.Marshal(part)))
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "part", part)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "part", part)
		noSecrets(t, out.String())
	}
}
