package console

import (
	"net/url"
	"strings"
	"testing"

	"graphgateway/graph"
)

func FuzzSelector(f *testing.F) {
	f.Add("status=ready,ACTIVE&status=offline&limit=5&skip=2&search=Qm")
	f.Add("limit=+1;%")
	f.Fuzz(func(t *testing.T, rawQuery string) {
		s, failure := readSelector(rawQuery)
		if failure == nil && (s.limit < 1 || s.limit > maxLimit || s.skip < 0 || len(s.search) > maxSearch || len(s.statuses) > len(tally{})) {
			t.Errorf("%q gives %+v", url.QueryEscape(rawQuery), s)
		}
	})
}

// The ranges must hold just the ids whose text has the prefix.
func FuzzSearch(f *testing.F) {
	for _, seed := range []string{"", "\x00\x00\x01", "\x01", "abc", strings.Repeat("\xff", 32)} {
		for _, length := range []uint8{1, 2, 3, 9, 44, 46} {
			f.Add([]byte(seed), length, "")
			f.Add([]byte(seed), length, "z")
		}
	}
	f.Fuzz(func(t *testing.T, raw []byte, length uint8, more string) {
		var id [32]byte
		copy(id[:], raw)
		for _, spelled := range []string{graph.DeploymentID(id).String(), graph.SubgraphID(id).String()} {
			prefix := spelled[:min(len(spelled), int(length))] + more
			if _, err := graph.ParseHash(prefix); err == nil || prefix == "" || prefix == "1" {
				continue
			}
			s := newSearch(prefix)
			if s.deployments.hold(id) != strings.HasPrefix(graph.DeploymentID(id).String(), prefix) ||
				s.subgraphs.hold(id) != strings.HasPrefix(graph.SubgraphID(id).String(), prefix) {
				t.Errorf("the ranges of %q are wrong about %x", prefix, id)
			}
		}
	})
}
