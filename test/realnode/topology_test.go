package realnode

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/discovery"
	"graphgateway/graph"
)

// EnvNetworkSchema names schema.graphql of graphprotocol/graph-network-subgraph.
const EnvNetworkSchema = "GATEWAY_TEST_NETWORK_SCHEMA"

// TestNetworkSubgraph reads the real schema from a real graph-node. The test writes the rows, as
// the mappings would, and only the columns that are read.
func TestNetworkSubgraph(t *testing.T) {
	t.Parallel()
	schema, err := os.ReadFile(os.Getenv(EnvNetworkSchema))
	if err != nil {
		t.Skipf("set %s to run this test: %v", EnvNetworkSchema, err)
	}
	s := Start(t)
	s.MoreSchema = string(schema)
	node := s.Node(Healthy)
	node.AwaitHead(Healthy)
	node.alter(`do $$ declare c record; begin
		for c in select table_name, column_name from information_schema.columns where table_schema = 'sgd1' and is_nullable = 'NO' and column_name <> 'vid'
			and table_name in ('subgraph', 'subgraph_version', 'subgraph_deployment', 'subgraph_deployment_manifest', 'allocation', 'indexer')
		loop execute format('alter table %I alter %I drop not null', c.table_name, c.column_name); end loop; end $$`)
	// write applies rows at a new block. $from is its range, and $end ends a row before it.
	write := func(statements ...string) {
		block := s.Chain.Head() + 1
		node.alter(strings.NewReplacer("$from", fmt.Sprintf("int4range(%d, null)", block), "$block", fmt.Sprint(block),
			"$end", fmt.Sprintf("block_range = int4range(lower(block_range), %d) where upper_inf(block_range) and", block)).Replace(strings.Join(statements, ";")))
		s.Chain.Mine(1)
		node.AwaitHead(Healthy)
	}
	dead := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(dead.Close)
	indexer := graph.IndexerID{1}
	write(indexerRow(indexer, dead.URL, 1), deploymentRow(1), manifestRow(1), subgraphRow(1, true), versionRow(1, 0, 1), allocationRow(indexer, 1, 1, "Active"))

	metrics := prometheus.NewRegistry()
	trusted, _ := url.Parse(node.QueryURL(Healthy))
	service := runDiscovery(t, discovery.Options{
		TrustedIndexers: []discovery.TrustedIndexer{{URL: trusted}}, Interval: time.Second, MaxLag: time.Hour, Metrics: metrics,
	})
	want := func(what string, holds func(*discovery.Snapshot) bool) {
		t.Helper()
		Eventually(t, 10*time.Second, func() error {
			if snapshot := service.Snapshot(); snapshot == nil || snapshot.NetworkBlock().Number < s.Chain.Head() || !holds(snapshot) {
				return fmt.Errorf("%s is not seen", what)
			}
			return nil
		})
	}
	allocated := func(deployment, allocation byte) func(*discovery.Snapshot) bool {
		return func(s *discovery.Snapshot) bool {
			d := s.Offered(graph.DeploymentID{deployment})
			return d != nil && d.Indexings[0].Allocation == graph.AllocationID{allocation}
		}
	}
	versions := func(subgraph byte, want ...graph.DeploymentID) func(*discovery.Snapshot) bool {
		return func(s *discovery.Snapshot) bool {
			found := s.Subgraph(graph.SubgraphID{subgraph})
			return found != nil && slices.Equal(found.Versions, want)
		}
	}
	want("the first allocation", allocated(1, 1))

	write("update allocation set $end true", allocationRow(indexer, 1, 1, "Closed"), allocationRow(indexer, 2, 1, "Active"))
	want("a reallocation", allocated(1, 2))
	write("update indexer set $end true", indexerRow(indexer, dead.URL+"/moved/", 7))
	want("a new URL and stake", func(s *discovery.Snapshot) bool {
		return s.Indexer(indexer).URL.Path == "/moved/" && s.Indexer(indexer).Stake.Cmp(graph.NewWei(7)) == 0
	})
	write("update subgraph set $end true", subgraphRow(1, true), deploymentRow(2), versionRow(1, 1, 2), allocationRow(indexer, 3, 2, "Active"))
	for range 3 { // until those rows are no longer among the changes
		write("select")
		want("a version without a manifest", versions(1, graph.DeploymentID{1}))
	}
	write(manifestRow(2))
	want("the version, once it has a manifest", versions(1, graph.DeploymentID{2}, graph.DeploymentID{1}))
	want("its allocation", allocated(2, 3))
	write("update subgraph set $end true", subgraphRow(1, false), subgraphRow(2, true), versionRow(2, 0, 2), subgraphRow(3, true))
	want("a new subgraph", versions(2, graph.DeploymentID{2}))
	want("a deprecation", func(s *discovery.Snapshot) bool { return s.Subgraph(graph.SubgraphID{1}) == nil })
	if reads := wholeReads(t, metrics); reads != 1 {
		t.Errorf("that took %d whole reads", reads)
	}

	write(fmt.Sprintf("update subgraph set $end id = '%s'", graph.SubgraphID{2}))
	want("that a deletion is no change", versions(2, graph.DeploymentID{2}))
	Eventually(t, 3*time.Minute, func() error { // a whole read comes every 120 intervals
		if service.Snapshot().Subgraph(graph.SubgraphID{2}) != nil {
			return fmt.Errorf("a deletion is not seen after %d whole reads", wholeReads(t, metrics))
		}
		return nil
	})
}

func runDiscovery(t *testing.T, opts discovery.Options) *discovery.Service {
	service, err := discovery.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = service.Run(ctx) }) // fails only if it is run twice
	t.Cleanup(func() { stop(); running.Wait() })
	return service
}

func wholeReads(t *testing.T, metrics *prometheus.Registry) uint64 {
	families, err := metrics.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			if metric.GetHistogram() != nil && metric.GetLabel()[0].GetValue() == "topology" {
				return metric.GetHistogram().GetSampleCount()
			}
		}
	}
	return 0
}

func row(table, columns string, values ...any) string {
	spelled := make([]string, len(values))
	for i, value := range values {
		spelled[i] = fmt.Sprintf("'%v'", value)
	}
	dating, date := "block_range", "$from"
	if table == "subgraph_deployment_manifest" { // immutable
		dating, date = `"block$"`, "$block"
	}
	return fmt.Sprintf("insert into %[1]s (vid, %[2]s, %[3]s) values ((select coalesce(max(vid), 0) + 1 from %[1]s), %[4]s, %[5]s)",
		table, dating, columns, date, strings.Join(spelled, ", "))
}

func indexerRow(id graph.IndexerID, url string, stake int) string {
	return row("indexer", "id, url, staked_tokens", id, url, stake)
}

func deploymentRow(n byte) string {
	return row("subgraph_deployment", "id, ipfs_hash, manifest", graph.Hash{n}, graph.DeploymentID{n}, graph.DeploymentID{n})
}

func manifestRow(n byte) string {
	return row("subgraph_deployment_manifest", "id, network, start_block", graph.DeploymentID{n}, "mainnet", 5)
}

func subgraphRow(n byte, active bool) string {
	return row("subgraph", "id, active, entity_version, version_count", graph.SubgraphID{n}, active, 2, 1)
}

func versionRow(subgraph, version, deployment byte) string {
	return row("subgraph_version", "id, subgraph, version, subgraph_deployment", fmt.Sprint(subgraph, "-", version), graph.SubgraphID{subgraph}, version, graph.Hash{deployment})
}

func allocationRow(indexer graph.IndexerID, n, deployment byte, status string) string {
	return row("allocation", "id, indexer, subgraph_deployment, status, allocated_tokens, is_legacy", graph.AllocationID{n}, indexer, graph.Hash{deployment}, status, 100, false)
}
