package names

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/lib/peer"
)

const (
	// patience bounds the question to a node, and then the wait for its probe.
	patience = 2 * time.Second
	// maxReply has room for about 5,000 versions.
	maxReply = 1 << 20

	question = `{all: indexingStatusesForSubgraphName(subgraphName: "%[1]s") {subgraph synced paused chains {network latestBlock {number}}}` +
		` current: indexingStatusForCurrentVersion(subgraphName: "%[1]s") {subgraph}` +
		` pending: indexingStatusForPendingVersion(subgraphName: "%[1]s") {subgraph}}`
)

type status struct {
	Subgraph graph.DeploymentID
	Synced   bool
	Paused   *bool // nil if it is assigned to no node
	Chains   [1]struct {
		Network     string
		LatestBlock struct{ Number peer.Digits }
	}
}

// survey returns each node's view. One that does not answer keeps its last.
func (s *Service) survey(name string, nodes []*discovery.Indexer, last *finding) []view {
	views := make([]view, len(nodes))
	var asking sync.WaitGroup
	for i, node := range nodes {
		views[i].node = node.ID
		if j := slices.IndexFunc(last.views, func(v view) bool { return v.node == node.ID }); j >= 0 {
			views[i] = last.views[j]
		}
		asking.Go(func() {
			api := peer.Peer{Client: s.client, URL: node.StatusURL, Token: node.Token()}
			v, err := s.ask(api, name)
			if err != nil {
				s.log.Debug("could not look up a name", "name", name, "indexer_name", node.Name, "error", api.Describe(err))
				return
			}
			v.node, v.at, v.held = node.ID, time.Now(), views[i].held
			if best := v.best(v.held); s.awaitProbe(&v, best) || !v.holds() {
				v.held = best
			}
			views[i] = v
		})
	}
	asking.Wait()
	return views
}

func (s *Service) ask(api peer.Peer, name string) (v view, err error) {
	ctx, cancel := context.WithTimeout(s.running, patience)
	defer cancel()
	var reply bytes.Buffer
	if err := api.Read(ctx, fmt.Sprintf(question, name), maxReply, &reply); err != nil {
		return v, err
	}
	var data struct {
		All              []status
		Current, Pending status
	}
	if err := peer.DecodeAnswer(reply.Bytes(), &data); err != nil {
		return v, err
	}
	if data.All == nil {
		return v, errors.New("the reply has no list of versions")
	}
	v.current, v.pending = data.Current.Subgraph, data.Pending.Subgraph
	for _, row := range data.All {
		if latest, _ := row.Chains[0].LatestBlock.Number.Uint(); row.Subgraph != (graph.DeploymentID{}) {
			v.versions = append(v.versions, version{row.Subgraph, row.Chains[0].Network, latest, row.Synced, row.Paused == nil || *row.Paused})
		}
	}
	return v, nil
}

// awaitProbe reports whether discovery knows as much of a copy as the view does. If it does
// not yet, it has the node probed.
func (s *Service) awaitProbe(v *view, id graph.DeploymentID) bool {
	told, exists := v.version(id)
	known := func() bool {
		var copied *discovery.Indexing
		if deployment := s.discovery.Snapshot().Offered(id); deployment != nil {
			copied = deployment.Indexing(v.node)
		}
		if copied == nil || told.stopped && copied.Health == discovery.Healthy {
			return false
		}
		return !told.synced || !copied.Syncing && (id == v.held || copied.LatestBlock+closeBlocks >= told.latest)
	}
	if !exists || known() {
		return true
	}
	select {
	case <-s.discovery.Refresh(v.node, false):
	case <-time.After(patience):
	case <-s.running.Done():
	}
	return known()
}
