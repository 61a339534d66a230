package config

import (
	"strings"
	"testing"
)

func TestPortalURLIsSpelledAsBrowsersDo(t *testing.T) {
	for written, origin := range map[string]string{
		"https://Gateway.Example:443/":   "https://gateway.example",
		"https://gateway.example/portal": "https://gateway.example",
		"https://gateway.example:8443":   "https://gateway.example:8443",
		"http://localhost:8080/portal/":  "http://localhost:8080",
		"http://[::1]:80":                "http://[::1]",
	} {
		portal := sampleHost().clean(t, edit(sample("full.json"), `/portal = {"url": "`+written+`"}`)).Portal
		equal(t, portal.Origin.String(), origin)
		equal(t, portal.Open, true)
	}
	equal(t, sampleHost().clean(t, edit(sample("full.json"), `/portal/sign_up = []`)).Portal.Open, false)
}

func TestPortalMistakes(t *testing.T) {
	for change, message := range map[string]string{
		`/store`:                          "portal: needs a store",
		`/portal/url = "gateway.example"`: "starts with http",
		`/portal/url = "https://gateway.example/customers"`: "always at /portal/",
		`/portal/url = "https://zürich.example"`:            "in ASCII",
		`/portal/sign_up = "nobody"`:                        `want "anyone", or a list`,
		`/portal/sign_up = false`:                           `want "anyone", or a list`,
		`/portal/all_customers/monthly_cap_usd = 0`:         "must be above 0",
		`/portal/per_customer/monthly_queries = 0`:          "whole number from 1",
	} {
		_, _, err := sampleHost().parse(edit(sample("full.json"), change))
		contains(t, err, message)
	}
	for change, warning := range map[string]string{
		`/portal/url = "http://gateway.example"`: "UNSAFE: without https",
		`/portal/signup = []`:                    "anyone may sign up",
	} {
		if _, warnings, err := sampleHost().parse(edit(sample("full.json"), change)); err != nil || !strings.Contains(strings.Join(warnings, "\n"), warning) {
			t.Errorf("%s: error %v, warnings %q", change, err, warnings)
		}
	}
}
