package kafka

import (
	"encoding/json"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
)

// The sample was encoded by protoc.
func TestQuerySample(t *testing.T) {
	id := func(letter string, size int) []byte { return []byte(strings.Repeat(letter, size)) }
	signer, subgraph := graph.Address(id("s", 20)), must(graph.ParseSubgraphID("DZz4kDTdmzWLWsV373w2bSmoar3umKKH9y82SUKr5qmp"))
	want := &Query{
		RecordID: "record", QueryID: "query", APIKey: "key", User: "user", Result: "success", GatewayID: "gateway", Subgraph: &subgraph,
		ResponseTime: 6 * time.Millisecond, RequestBytes: 7, ResponseBytes: new(0), TotalFeesUSD: 0.5,
		Attempts: []Attempt{{
			Indexer: graph.IndexerID(id("i", 20)), Deployment: graph.DeploymentID(id("d", 32)), Allocation: graph.AllocationID(id("a", 20)),
			Chain: "chain", URL: "url", Result: "Timeout", Errors: "errors", Fee: graph.NewWei(1e18 + 1),
			ResponseTime: 70 * time.Millisecond, Behind: 8 * time.Second, BlocksBehind: 11,
		}},
	}
	sample := must(os.ReadFile("testdata/query.bin"))
	if got := appendQuery(nil, want, "gateway", signer); string(got) != string(sample) {
		t.Errorf("encoded %q\nwant    %q", got, sample)
	}
	got, gotSigner, err := DecodeQuery(Record{Value: sample})
	if err != nil || gotSigner != signer || !reflect.DeepEqual(got, want) {
		t.Errorf("decoded %+v, %v", got, err)
	}
}

func TestReusedAnswerIsEncodedAsTheSchemaSays(t *testing.T) {
	deployment := graph.DeploymentID{1, 2, 3}
	want := &Query{RecordID: "record", Result: "success", Cache: "hit", Deployment: &deployment, Attempts: []Attempt{}}
	record := Record{Value: appendQuery(nil, want, "", testSigner)}
	got, _, err := DecodeQuery(record)
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("decoded %+v, %v", got, err)
	}
	line := string(must(json.Marshal(renderRecord("", TopicQueries, record))))
	if !strings.Contains(line, `"cache":"hit"`) || !strings.Contains(line, `"deployment":"`+deployment.String()+`"`) {
		t.Errorf("tail shows %s", line)
	}
}

func TestNoTextCostsAQueryItsRecord(t *testing.T) {
	huge := strings.Repeat("é", 1<<20)
	query := &Query{QueryID: "a\xffb", Result: huge, ResponseTime: -time.Second, RequestBytes: math.MaxInt}
	for range 100 {
		query.Attempts = append(query.Attempts, Attempt{Chain: huge, URL: huge, Result: huge, Errors: huge, Fee: graph.NewWei(1)})
	}
	value := appendQuery(nil, query, "", testSigner)
	got, _, err := DecodeQuery(Record{Value: value})
	check(t, err)
	if len(value) > 1_000_000 || len(got.Attempts) != 100 || got.QueryID != "a\uFFFDb" || got.RecordID == "" ||
		got.ResponseTime != 0 || got.RequestBytes != math.MaxUint32 {
		t.Errorf("%d bytes, ids %q and %q, %v, %d", len(value), got.QueryID, got.RecordID, got.ResponseTime, got.RequestBytes)
	}
}

func TestMalformedQueries(t *testing.T) {
	for want, spoil := range map[string]func(*gatewaypb.ClientQuery){
		"receipt_signer has 0 bytes": func(m *gatewaypb.ClientQuery) { m.ReceiptSigner = nil },
		"deployment has 1 bytes":     func(m *gatewaypb.ClientQuery) { m.IndexerQueries[1].Deployment = []byte{1} },
		"total_fees_usd is NaN":      func(m *gatewaypb.ClientQuery) { m.TotalFeesUsd = math.NaN() },
		"fee_wei":                    func(m *gatewaypb.ClientQuery) { m.IndexerQueries[0].FeeWei = "-1" },
		"GRT is +Inf": func(m *gatewaypb.ClientQuery) {
			m.IndexerQueries[0].FeeWei, m.IndexerQueries[0].FeeGrt = "", math.Inf(1)
		},
	} {
		var message gatewaypb.ClientQuery
		check(t, proto.Unmarshal(appendQuery(nil, testQuery(0, time.Now()), "", testSigner), &message))
		spoil(&message)
		if _, _, err := DecodeQuery(Record{Value: must(proto.Marshal(&message))}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(nil), must(os.ReadFile("testdata/query.bin")))
	f.Add(hourKey(0), must(os.ReadFile("testdata/indexer_fees_v1.bin")))
	f.Add([]byte(testSigner.String()+":"+graph.Hash{}.String()), []byte("12"))
	f.Fuzz(func(t *testing.T, key, value []byte) {
		record := Record{Key: key, Value: value}
		if query, signer, err := DecodeQuery(record); err == nil {
			again, _, err := DecodeQuery(Record{Value: appendQuery(nil, query, "", signer)})
			check(t, err)
			for i, attempt := range query.Attempts {
				if again.Attempts[i].Fee != attempt.Fee {
					t.Fatalf("fee %s became %s", attempt.Fee, again.Attempts[i].Fee)
				}
			}
		}
		_, _ = DecodeIndexerFees(record)
		_, _ = DecodeRAV(record)
		for topic, kind := range tailedTopics(TailOptions{}) {
			must(json.Marshal(renderRecord(topic, kind, record)))
		}
	})
}
