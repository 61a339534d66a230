package app

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"graphgateway/discovery"
	"graphgateway/graph"
)

// subgraphNames returns the aliases and followed names that each deployment now serves.
func (g *Gateway) subgraphNames() map[graph.DeploymentID][]string {
	snapshot, served := g.discovery.Snapshot(), g.names.Known()
	for name, alias := range snapshot.Aliases() {
		delete(served, name)
		if likely := g.book.Choose(snapshot, alias.Versions, time.Now()).Likely; likely != nil {
			served[name] = likely.ID
		}
	}
	names := map[graph.DeploymentID][]string{}
	for name, id := range served {
		names[id] = append(names[id], name)
		slices.Sort(names[id])
	}
	return names
}

var (
	nodeLabels = []string{"indexer", "name"}
	nodeUp     = prometheus.NewDesc("gw_node_up", "1 if the last probe of an own indexer or a partner succeeded; else 0.", nodeLabels, nil)
	nodeBehind = prometheus.NewDesc("gw_node_seconds_behind",
		"Its greatest lag on a deployment in use, leaving out copies that are paused or on their first sync.", nodeLabels, nil)
	nameServed = prometheus.NewDesc("gw_name_serving", "1 for the deployment that an alias or a followed name serves.", []string{"name", "deployment"}, nil)
)

// nodeCollector reads the metrics that are labelled by names.
type nodeCollector struct{ *Gateway }

func (nodeCollector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{nodeUp, nodeBehind, nameServed} {
		out <- desc
	}
}

func (c nodeCollector) Collect(out chan<- prometheus.Metric) {
	snapshot := c.discovery.Snapshot()
	if snapshot == nil {
		return
	}
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		if metric, err := prometheus.NewConstMetric(desc, prometheus.GaugeValue, value, labels...); err == nil { // a name may not be UTF-8
			out <- metric
		}
	}
	for node := range snapshot.Indexers() {
		if !node.Unpaid() {
			continue
		}
		up := 0.0
		if node.Excluded == nil && node.ProbeError == "" {
			up = 1
		}
		gauge(nodeUp, up, node.ID.String(), node.Name)
		gauge(nodeBehind, float64(c.secondsBehind(snapshot, node.ID)), node.ID.String(), node.Name)
	}
	for id, names := range c.subgraphNames() {
		for _, name := range names {
			gauge(nameServed, 1, name, id.String())
		}
	}
}

func (c nodeCollector) secondsBehind(snapshot *discovery.Snapshot, node graph.IndexerID) (most int64) {
	for deployment, copied := range snapshot.Indexings(node) {
		if c.book.Peek(deployment.ID) != nil && !copied.Syncing && copied.Health != discovery.Paused {
			most = max(most, c.book.Pair(deployment, copied).SecondsBehind)
		}
	}
	return most
}
