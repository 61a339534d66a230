package config

import (
	"net/netip"
	"strings"
	"testing"
)

func parseWithList(contents string) (*Config, []string, error) {
	machine := host{"API_KEY": apiKeyText, "list.csv": contents}
	return machine.parse(edit(sample("own.json"), `/ip_blocker_db = "list.csv"`))
}

func TestAddressListSpellings(t *testing.T) {
	const rows = "192.0.2.0/24,AQ\n2001:db8::/32,AQ\n198.51.100.7/32,AQ\n"
	files := savedAs(rows)
	for name, file := range map[string]string{
		"title and header": "sep=,\nBlocked networks,\nExported 05.01.2026 12:30:00\n\nnetwork,country\n" + rows,
		"blank rows":       strings.ReplaceAll(rows, "\n", "\n\n,\n\"\";\"\"\n"),
		"comments":         "# 10.0.0.0/8 is allowed again\n" + strings.ReplaceAll(rows, ",AQ", " # why"),
		"quotes":           "\"192.0.2.0/24\",\"Korea, South\"\n'2001:db8::/32',\"stray\n“198.51.100.7/32”,AQ",
		"semicolons":       strings.ReplaceAll(rows, ",", ";"),
		"tabs":             strings.ReplaceAll(rows, ",", "\t"),
		"padding":          strings.ReplaceAll(strings.ReplaceAll(rows, ",", "\u00a0 , "), "\n", "\n\uFEFF "),
		"code page":        strings.ReplaceAll(rows, "AQ", "Cura\xe7ao"),
		"later column":     "1,AQ,192.0.2.0/24\n2,AQ,2001:db8::/32\n3,AQ,198.51.100.7/32",
		"bare":             "192.0.2.0/24\n2001:DB8::/32\n198.51.100.7",
		"host bits":        "192.0.2.9/255.255.255.0\n2001:db8::1/32\n198.51.100.7",
		"mapped":           "::ffff:192.0.2.0/120\n2001:db8::/32\n::ffff:198.51.100.7",
	} {
		files[name] = file
	}
	for name, file := range files {
		t.Run(name, func(t *testing.T) {
			c, warnings, err := parseWithList(file)
			if err != nil || len(warnings) > 0 {
				t.Fatalf("error %v, warnings %q", err, warnings)
			}
			equal(t, c.BlockedNetworks, prefixes("192.0.2.0/24 2001:db8::/32 198.51.100.7/32"))
		})
	}
}

func TestDamagedAddressIsAnError(t *testing.T) {
	for _, row := range []string{
		"192.0.2.300/24", "192.0.2.0/33", "192.0.2.0/", "192.0.2", "10.0/8", "1O.0.0.0/8", "192.0.2.*", "010.0.0.1",
		"192.0.2.1-192.0.2.9", "192.0.2.0/255.0.255.0", "2001:db8::/129", "2001:db8:0:1/64", "fe80::1%eth0",
	} {
		_, _, err := parseWithList("network,country\n" + row + ",AQ\n192.0.2.0/24,AQ")
		contains(t, err, "ip_blocker_db: list.csv:2: want an IP address or a network")
	}
}

func TestRowThatBlocksLessThanItSaysWarns(t *testing.T) {
	for file, want := range map[string]string{
		"indexer.example,AQ\n192.0.2.1,AQ": "UNSAFE: list.csv:1: the row has no IP address",
		"3221225984,AQ\n192.0.2.1,AQ":      "UNSAFE: list.csv:1: the row has no IP address",
		"192.0.2.1,AQ\n,AQ":                "UNSAFE: list.csv:2: the row has no IP address",
		"192.0.2.1,192.0.2.9,AQ":           "UNSAFE: list.csv:1: only 192.0.2.1/32 is blocked",
		"network,country":                  "list.csv lists no address",
		"":                                 "list.csv lists no address",
	} {
		_, warnings, err := parseWithList(file)
		equal(t, err, nil)
		contains(t, warnings, want)
	}
}

func FuzzAddressList(f *testing.F) {
	f.Add(sample("blocked.csv"))
	f.Add("title\n\"::ffff:192.0.2.0/120\";AQ\r\n192.0.2.9/255.255.0.0 # why")
	f.Fuzz(func(t *testing.T, file string) {
		// No row can affect the next, so a last good one always counts.
		text := decodeText([]byte(file)) + "\n203.0.113.0/24,AQ"
		networks := parseAddressList(text, func(line int, _ bool, _ string) {
			if line < 1 || line > strings.Count(text, "\n") {
				t.Errorf("a problem on line %d", line)
			}
		})
		equal(t, networks[len(networks)-1], netip.MustParsePrefix("203.0.113.0/24"))
		for _, network := range networks {
			equal(t, must(parsePrefix(network.String())), network)
		}
	})
}
