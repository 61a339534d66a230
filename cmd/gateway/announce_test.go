package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReadSigningKey(t *testing.T) {
	secret, path := strings.Repeat("11", 32), filepath.Join(t.TempDir(), "key")
	const address = "0x19e7e376e7c213b7e7e7e46cc70a5dd086daff2a"
	t.Setenv("GOOD_KEY", "0x"+secret)
	t.Setenv("SHORT_KEY", secret[1:])
	if err := os.WriteFile(path, []byte("\ufeff"+secret+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for source, want := range map[string]string{
		"env:GOOD_KEY":       address,
		"file:" + path:       address,
		"env:SHORT_KEY":      "want 64 hex digits",
		"env:" + secret:      "not set",
		"file:" + path + "2": "key2",
		secret:               "want env:NAME or file:PATH",
	} {
		key, err := readSigningKey(source)
		if got := fmt.Sprint(key, err); !strings.Contains(got, want) || strings.Contains(got, secret[1:]) {
			t.Errorf("%s: got %s, want %s", source, got, want)
		}
	}
}
