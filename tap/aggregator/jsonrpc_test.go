package aggregator

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"graphgateway/graph"
	"graphgateway/tap"
)

func receiptsJSON(list []tap.SignedReceipt) string {
	var items []string
	for _, r := range list {
		items = append(items, fmt.Sprintf(`{"message":{"collection_id":"%s","payer":"%s","data_service":"%s","service_provider":"%s",`+
			`"timestamp_ns":%d,"nonce":%d,"value":%s},"signature":{"r":"0x%x","s":"0x%x","v":%d}}`,
			graph.Hash(r.Collection), r.Payer, r.DataService, r.ServiceProvider, r.TimestampNs, r.Nonce, r.Value,
			r.Signature[:32], r.Signature[32:64], r.Signature[64]))
	}
	return "[" + strings.Join(items, ",") + "]"
}

func aggregateCall(params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"aggregate_receipts","params":` + params + `}`
}

func TestJSONRPCOnTheSamePort(t *testing.T) {
	options := testOptions()
	options.MaxReceipts, options.MaxRequestBytes = 10, 16<<10
	server, client := start(t, options), &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	known := fmt.Sprintf(`{"message":{"collectionId":"0x%s","payer":"%s","serviceProvider":"%s","dataService":"%s","timestampNs":59,`+
		`"valueAggregate":545,"metadata":"0x"},"signature":{"r":"0x%s","s":"0x%s","yParity":"0x1","v":"0x1"}}`,
		strings.Repeat("ab", 32), address("ab"), address("beef"), address("dead"), knownR, knownS)
	ten, large := receiptsJSON(receipts(50, 10)), receipt(60)
	large.Value = graph.WeiFromUint128(1, 0)
	next := receiptsJSON([]tap.SignedReceipt{sign(large, key("01"))})
	const versions = `{"versions_supported":["0.0"],"versions_deprecated":[]}`
	const versionsCall = `{"jsonrpc":"2.0","id":"a","method":"api_versions"}`
	for name, c := range map[string]struct{ body, want string }{
		"known answer": {aggregateCall(`["0.0",` + ten + `,null]`), `200 {"jsonrpc":"2.0","id":7,"result":{"data":` + known + `}}`},
		"no third":     {aggregateCall(`["0.0",` + ten + `]`), known},
		"named, exact": {aggregateCall(`{"api_version":"0.0","receipts":` + next + `,"previous_rav":` + known + `}`), `"valueAggregate":18446744073709552161,`},
		"parity wins":  {aggregateCall(`["0.0",` + next + `,` + strings.Replace(known, `"v":"0x1"`, `"v":27`, 1) + `]`), `"timestampNs":60`},
		"versions":     {versionsCall, `"id":"a","result":{"data":` + versions},
		"domain": {`{"jsonrpc":"2.0","id":1,"method":"eip712domain_info"}`,
			`{"name":"GraphTallyCollector","version":"1","chainId":"0x1","verifyingContract":"` + address("11").String()},
		"batch":         {`[` + versionsCall + `,3]`, versions + `}},{"jsonrpc":"2.0","id":null,"error":{"code":-32600`},
		"long batch":    {`[` + strings.Repeat(versionsCall+",", maxCalls) + versionsCall + `]`, `"code":-32600`},
		"notification":  {`{"jsonrpc":"2.0","method":"api_versions"}`, "204 "},
		"other version": {aggregateCall(`["1.0",[],null]`), `-32001,"message":"API version \"1.0\" is not supported","data":` + versions},
		"replay":        {aggregateCall(`["0.0",` + ten + `,` + known + `]`), `-32002,"message":"receipt 0: its timestamp`},
		"too many":      {aggregateCall(`["0.0",` + receiptsJSON(receipts(50, 11)) + `]`), "more than 10 receipts"},
		"no nonce":      {aggregateCall(`["0.0",` + strings.Replace(next, `"nonce":60,`, "", 1) + `]`), `-32602,"message":"receipt 0: nonce is missing`},
		"float":         {aggregateCall(`["0.0",` + strings.Replace(ten, `"value":50`, `"value":5e1`, 1) + `]`), `-32602`},
		"no params":     {`{"jsonrpc":"2.0","id":1,"method":"aggregate_receipts"}`, `-32602`},
		"no method":     {`{"jsonrpc":"2.0","id":1,"method":"aggregate_receipts_v2"}`, `-32601`},
		"long id":       {strings.Replace(versionsCall, `"a"`, `"`+strings.Repeat("<", maxIDBytes)+`"`, 1), `"id":null,"error":{"code":-32600`},
		"not JSON":      {`{`, `-32700`},
		"too large":     {strings.Repeat(" ", 16<<10+1), "413 "},
	} {
		response, err := client.Post(server.url, "application/json", strings.NewReader(c.body))
		if err != nil {
			t.Fatal(err)
		}
		got := fmt.Sprintf("%d %s", response.StatusCode, must(io.ReadAll(response.Body)))
		response.Body.Close()
		if !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s\nwant %s", name, got, c.want)
		}
	}
}
