package redisconn

import (
	"fmt"
	"strings"
	"testing"

	"github.com/alicebob/miniredis/v2"
)

func TestSpellings(t *testing.T) {
	for rawURL, want := range map[string]string{
		"redis://host":                        `"" false  [host:6379]  0`,
		" REDISS://u:p%40ss@[::1]/3\n":        `"" true u:p%40ss [[::1]:6379]  3`, //nolint:gocritic // the spaces are the point
		"redis+sentinel://:pw@a,b:1/main/2":   `"sentinel" false :pw [a:26379 b:1] main 2`,
		"rediss+cluster://a:1,[::1]:2,c/":     `"cluster" true  [a:1 [::1]:2 c:6379]  0`,
		"rediss://h:1?tls_server_name=a.test": `"" true  [h:1]  0`,
	} {
		got, err := parse(rawURL)
		if err != nil {
			t.Errorf("%s: %v", rawURL, err)
		} else if text := fmt.Sprintf("%q %v %v %v %s %d", got.layout, got.tls, got.user, got.addresses, got.master, got.database); text != want {
			t.Errorf("%s: got %s, want %s", rawURL, text, want)
		}
	}
}

func TestErrorsNameTheCauseButNotTheURL(t *testing.T) {
	for rawURL, want := range map[string]string{
		"SECRET:6379":                           "must start with",
		"http://:SECRET@host":                   "must start with",
		"redis+ring://:SECRET@host":             "must start with",
		"redis://SECRET:12/34@host":             "percent-encoded",
		"redis://:SECRET%zz@host":               "percent-encoded",
		"redis://:SECRET#1@host":                "percent-encoded",
		"redis://user:SECRET":                   "address 1 is not",
		"redis+cluster://:SECRET@a,,b":          "address 2 is not",
		"redis://:SECRET@a,b":                   "several hosts",
		"redis://host/SECRET":                   "must be a number",
		"redis+cluster://:SECRET@host/1":        "only database 0",
		"redis+sentinel://:SECRET@host":         "name the master",
		"redis://host?SECRET=1":                 "unknown option",
		"redis://host?sentinel_password=SECRET": "need redis+sentinel",
		"redis://host?tls_ca_file=SECRET":       "starts with rediss",
		"rediss://host?tls_ca_file=SECRET":      "tls_ca_file: no such file",
		"rediss://h?tls_ca_file=redisconn.go":   "no PEM certificate",
		"rediss://host?tls_cert_file=SECRET":    "tls_key_file: no such file",
	} {
		if _, err := Open(rawURL); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%s: got %v, want %q", rawURL, err, want)
		}
	}
}

func TestCredentialsAndDatabaseReachTheServer(t *testing.T) {
	server := miniredis.RunT(t)
	server.RequireUserAuth("user", "p@ss")
	client, err := Open("redis://user:p%40ss@" + server.Addr() + "/3")
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	if err := client.Set(t.Context(), "name", "value", 0).Err(); err != nil || !server.DB(3).Exists("name") {
		t.Errorf("not written to database 3: %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("redis+sentinel://", "@a:1,b/main/2?sentinel_password=x")
	f.Fuzz(func(t *testing.T, before, after string) {
		got, err := parse(before + ":SECRET" + after)
		switch {
		case err != nil && strings.Contains(err.Error(), "SECRET"):
			t.Errorf("the error quotes the URL: %v", err)
		case err == nil && len(got.addresses) == 0:
			t.Error("accepted without an address")
		}
	})
}
