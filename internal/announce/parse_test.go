package announce

import (
	"encoding/json"
	"strings"
	"testing"

	"graphgateway/graph"
)

func FuzzParse(f *testing.F) {
	address := `"0x` + strings.Repeat("ab", 20) + `"`
	f.Add(`{"chain_id":1,"payer":` + address + `,"indexer":` + address + `,"timestamp_ms":5,"signature":"0x` + strings.Repeat("01", 65) + `"}`)
	f.Add(`{"signature":"0x"}`)
	f.Fuzz(func(t *testing.T, body string) {
		a, err := parse([]byte(body))
		if err != nil {
			return
		}
		_, _ = graph.Signature(a.Signature).Recover(a.digest()) // must not panic
		again, _ := json.Marshal(a)
		if b, err := parse(again); err != nil || b.digest() != a.digest() {
			t.Errorf("%s does not survive a round trip: %v", body, err)
		}
	})
}
