package config

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/tailscale/hujson"
)

const (
	deploymentText = "Qmc2CbqucMvaS4GFvt2QUZWvRwSZ3K5ipeGvbC6UUBf616"
	apiKeyText     = "5ec2e75ec2e75ec2e75ec2e75ec2e701"
	signerKey      = "0x5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75e02"
	payerKey       = "0x0101010101010101010101010101010101010101010101010101010101010101"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func sample(name string) string { return string(must(os.ReadFile("testdata/" + name))) }

// host stands in for the machine: variables by name, files by path.
type host map[string]string

func sampleHost() host {
	return host{"API_KEY": apiKeyText, "/etc/gateway/blocked.csv": sample("blocked.csv")}
}

func (h host) reader() *reader {
	return newReader("config.json", environment{
		dir:    "/etc/gateway",
		getenv: func(name string) string { return h[name] },
		readFile: func(path string) ([]byte, error) {
			if contents, ok := h[path]; ok {
				return []byte(contents), nil
			}
			return nil, fs.ErrNotExist
		},
	})
}

func (h host) parse(source string) (*Config, []string, error) {
	return h.reader().parse([]byte(source))
}

// clean parses a file that deserves neither error nor warning.
func (h host) clean(t *testing.T, source string) *Config {
	t.Helper()
	c, warnings, err := h.parse(source)
	if err != nil || len(warnings) > 0 {
		t.Fatalf("error %v, warnings %q", err, warnings)
	}
	return c
}

// edit applies changes of the forms "/json/pointer = JSON" and "/json/pointer",
// which removes.
func edit(source string, changes ...string) string {
	tree := must(hujson.Parse([]byte(source)))
	for _, change := range changes {
		pointer, replacement, isSet := strings.Cut(change, " = ")
		patch := fmt.Sprintf(`[{"op": "remove", "path": %q}]`, pointer)
		if isSet {
			op := "add"
			if tree.Find(pointer) != nil {
				op = "replace"
			}
			patch = fmt.Sprintf(`[{"op": %q, "path": %q, "value": %s}]`, op, pointer, replacement)
		}
		if err := tree.Patch([]byte(patch)); err != nil {
			panic(err)
		}
	}
	return tree.String()
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %s\nwant %s", must(json.Marshal(got)), must(json.Marshal(want)))
	}
}

// meaning clears what depends on layout or cannot be compared: where the escrow
// manager's secrets are written, and the functions that will read them.
func meaning(c *Config) *Config {
	if e := c.Escrow; e != nil {
		e.payerKey, e.rpcURL = deferred{written: e.payerKey.written}, deferred{written: e.rpcURL.written}
		for i, signer := range e.signers {
			e.signers[i] = deferred{written: signer.written}
		}
	}
	return c
}

func contains(t *testing.T, got any, want string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(got), want) {
		t.Errorf("got  %v\nwant %s", got, want)
	}
}

// noSecrets looks for the two marks that every secret in the samples carries.
func noSecrets(t *testing.T, got ...any) {
	t.Helper()
	if text := fmt.Sprint(got...); strings.Contains(text, "hunter2") || strings.Contains(text, "5ec2e7") {
		t.Errorf("a secret shows in: %s", text)
	}
}
