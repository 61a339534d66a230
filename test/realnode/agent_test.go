package realnode

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"testing"

	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"graphgateway/graph"
	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/proctest"
	"graphgateway/tap"
)

const envAgent = "GATEWAY_TEST_TAP_AGENT"

// keepHistory copies the rows that tap-agent later deletes or overwrites.
const keepHistory = `
	create table seen_receipts (like tap_horizon_receipts);
	create table seen_ravs (like tap_horizon_ravs);
	create table seen_denials (like tap_horizon_denylist);
	create function keep() returns trigger language plpgsql as $$ begin
		execute format('insert into %I select ($1).*', tg_argv[0]) using new;
		return new;
	end $$;
	create trigger keep after insert on tap_horizon_receipts for each row execute function keep('seen_receipts');
	create trigger keep after insert or update of value_aggregate on tap_horizon_ravs for each row execute function keep('seen_ravs');
	create trigger keep after insert on tap_horizon_denylist for each row execute function keep('seen_denials');`

// readBooks is one statement, so that its figures are of one moment.
const readBooks = `select json_build_object(
	'Receipts', (select count(*) from seen_receipts),
	'Stored', (select coalesce(sum(value), 0)::text from seen_receipts),
	'BySigner', (select json_object_agg('0x' || signer_address, total) from
		(select signer_address, sum(value)::text total from seen_receipts group by 1) s),
	'Unaggregated', (select coalesce(sum(value), 0)::text from tap_horizon_receipts r where timestamp_ns >
		coalesce((select timestamp_ns from tap_horizon_ravs where collection_id = r.collection_id), 0)),
	'RAVs', (select json_agg(json_build_object(
		'Allocation', '0x' || right(collection_id, 40), 'Payer', '0x' || payer, 'DataService', '0x' || data_service,
		'Indexer', '0x' || service_provider, 'TimestampNs', timestamp_ns, 'Value', value_aggregate::text, 'Last', last,
		'Metadata', '0x' || encode(metadata, 'hex'), 'Signature', '0x' || encode(signature, 'hex'))) from tap_horizon_ravs),
	'Signed', (select count(*) from seen_ravs),
	'Faults', json_build_object(
		'denials of the payer', (select count(*) from seen_denials),
		'invalid receipts', (select count(*) from tap_horizon_receipts_invalid),
		'rejected RAVs', (select count(*) from tap_horizon_rav_requests_failed),
		'RAVs that are not the sum of the receipts up to their time', (select count(*) from seen_ravs v where value_aggregate is distinct from
			(select sum(value) from seen_receipts where collection_id = v.collection_id and timestamp_ns <= v.timestamp_ns))))`

// books is what the indexer's database says.
type books struct {
	Receipts     int       // ever stored
	Stored       graph.Wei // their sum
	BySigner     map[graph.Address]graph.Wei
	Unaggregated graph.Wei
	RAVs         []storedRAV // each allocation's newest
	Signed       int         // RAVs ever stored
	Faults       map[string]int
}

type storedRAV struct {
	Allocation          graph.AllocationID
	Payer, DataService  graph.Address
	Indexer             graph.IndexerID
	TimestampNs         uint64
	Value               graph.Wei
	Metadata, Signature hexutil.Bytes
	Last                bool
}

func (r storedRAV) signed() tap.SignedRAV {
	return tap.SignedRAV{Signature: graph.Signature(r.Signature), RAV: tap.RAV{
		Collection: tap.CollectionOf(r.Allocation), Payer: r.Payer, DataService: r.DataService, ServiceProvider: r.Indexer,
		TimestampNs: r.TimestampNs, Value: r.Value, Metadata: r.Metadata,
	}}
}

func (b books) aggregated() (sum graph.Wei) {
	for _, rav := range b.RAVs {
		sum = sum.Add(rav.Value)
	}
	return sum
}

// agent is a real tap-agent, on a service's database and config.
type agent struct {
	*service
	metrics int // a port
}

func startAgent(t *testing.T, s *service) agent {
	t.Helper()
	a := agent{s, porttest.Reserve(t)}
	s.stack.postgres.Psql(s.database, "-c", keepHistory)
	c := proctest.Command(need(t, envAgent), "--config", s.config)
	c.Env = append(c.Env, "RUST_LOG=warn", fmt.Sprint("TAP_AGENT_METRICS__PORT=", a.metrics))
	awaitPorts(t, proctest.Start(t, c, os.Kill), a.metrics)
	return a
}

// books ends the test if tap-agent has ever found fault with the payer.
func (a agent) books(t *testing.T) (b books) {
	t.Helper()
	output, err := a.stack.postgres.Run(a.database, "-Atc", readBooks)
	if err == nil {
		err = json.Unmarshal(output, &b)
	}
	if err != nil {
		t.Fatal(err)
	}
	for fault, count := range b.Faults {
		if count > 0 {
			t.Fatalf("the indexer has %d %s: %s", count, fault, output)
		}
	}
	return b
}

// scrape returns each gauge and counter on a port, summed over its labels.
func scrape(port int) (map[string]float64, error) {
	response, err := client.Get("http://" + loopback(port) + "/metrics")
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("metrics: %s", response.Status)
	}
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(response.Body)
	sums := map[string]float64{}
	for name, family := range families {
		for _, metric := range family.GetMetric() {
			sums[name] += metric.GetGauge().GetValue() + metric.GetCounter().GetValue()
		}
	}
	return sums, err
}
