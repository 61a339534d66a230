package config

import (
	"reflect"
	"strings"
	"testing"
)

func TestReloadNamesEveryFieldByAKey(t *testing.T) {
	r := sampleHost().reader()
	for _, source := range []string{sample("full.json"), edit(sample("full.json"), `/api_keys = {"topic": "keys"}`)} {
		if _, _, err := r.parse([]byte(source)); err != nil {
			t.Fatal(err)
		}
	}
	empty := reflect.ValueOf(&Config{})
	eachKey(empty, empty, "", "", func(key string, _, _ reflect.Value) {
		if !r.asked[key] {
			t.Errorf("a reload would name %q, which is no key: add its field to keyNames", key)
		}
	})
}

func TestReload(t *testing.T) {
	full, own := sample("full.json"), sample("own.json")
	fromURL := edit(full, `/api_keys = {"url": "https://keys.example", "auth": "a"}`)
	for _, c := range []struct{ name, before, after, applied, needRestart string }{
		{"layout", full, "\n\n" + full, "", ""},
		{"live", full, edit(full, `/api_keys/0/user_address = "bob"`, `/blocklist = []`, `/limits/max_subscriptions = 1`, `/tls/key_file = "k"`),
			"api_keys blocklist limits.max_subscriptions tls", ""},
		{"mixed", full, edit(full, `/port_api = 1`, `/limits/max_in_flight = 1`, `/limits/max_query_depth = 1`, `/query_fees_target = 1`, `/redis`),
			"limits.max_in_flight", "limits.max_query_depth port_api query_fees_target redis"},
		{"other services", full, edit(full, `/aggregator/port = 1`, `/escrow/dry_run = false`), "", ""},
		{"tls off", full, edit(full, `/tls`), "", "tls"},
		{"another key source", full, fromURL, "", "api_keys api_keys.auth api_keys.url"},
		{"special keys", fromURL, edit(fromURL, `/api_keys/auth = "b"`, `/api_keys/special = ["`+apiKeyText+`"]`), "api_keys.special", "api_keys.auth"},
		{"own indexers", own, edit(own, `/own_indexers/0/auth = "new"`), "own_indexers", ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			before, file := sampleHost().clean(t, c.before), sampleHost().clean(t, c.after)
			inForce, first := before.Reload(file)
			equal(t, strings.Join(first.Applied, " "), c.applied)
			equal(t, strings.Join(first.NeedRestart, " "), c.needRestart)
			_, second := inForce.Reload(file)
			equal(t, second, Reloaded{[]string{}, first.NeedRestart, []string{}})
			_, undone := inForce.Reload(before)
			equal(t, undone, Reloaded{first.Applied, []string{}, []string{}})
		})
	}
}

func TestReloadKeepsOwnIndexersUntilTheNetworkIsThere(t *testing.T) {
	before := sampleHost().clean(t, sample("own.json"))
	inForce, result := before.Reload(sampleHost().clean(t, edit(sample("full.json"), "/own_indexers")))
	equal(t, inForce.OwnIndexers, before.OwnIndexers)
	contains(t, result.NeedRestart, "own_indexers")
	contains(t, result.NeedRestart, "receipts")
}

func TestOnlyAStarBlocksOnAllDeployments(t *testing.T) {
	c := sampleHost().clean(t, edit(sample("full.json"), `/blocklist/0/deployment = "*"`))
	equal(t, c.Blocklist[0].Everywhere(), true)
	for change, want := range map[string]string{
		`/blocklist/0/deployment`:                                       "blocklist[0].deployment: missing",
		`/blocklist/0/deployment = null`:                                "blocklist[0].deployment: missing",
		`/blocklist/0/deployment = ""`:                                  "blocklist[0].deployment: ",
		`/blocklist/1/deployment = "*"`:                                 "belongs to one deployment",
		`/blocklist/0/deployment = "0x` + strings.Repeat("0", 64) + `"`: "zero id",
	} {
		_, _, err := sampleHost().parse(edit(sample("full.json"), change))
		contains(t, err, want)
	}
}
