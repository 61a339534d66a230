package discovery

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"slices"

	"graphgateway/graph"
	"graphgateway/internal/lib/peer"
	"graphgateway/internal/lib/rawjson"
)

// maxHoldingsReply has room for about 50,000 deployments.
const maxHoldingsReply = 16 << 20

func (h *Holding) told() bool { return h.Chain != "" }

// sortedHoldings keeps the first of each deployment.
func sortedHoldings(all []Holding) []Holding {
	slices.SortStableFunc(all, func(a, b Holding) int { return bytes.Compare(a.ID[:], b.ID[:]) })
	return slices.CompactFunc(all, func(a, b Holding) bool { return a.ID == b.ID })
}

// Holdings asks the indexer's StatusURL for all that it indexes. An error holds no secret.
func (o OwnIndexer) Holdings(ctx context.Context, client *http.Client) ([]Holding, error) {
	node := peer.Peer{Client: client, URL: o.StatusURL, Token: o.Token}
	all, err := readHoldings(ctx, node)
	if err != nil {
		return nil, errors.New(node.Describe(err))
	}
	return all, nil
}

func readHoldings(ctx context.Context, node peer.Peer) (all []Holding, err error) {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	var reply bytes.Buffer
	if err := node.Read(ctx, "{indexingStatuses{synced paused "+statusSelection+"}}", maxHoldingsReply, &reply); err != nil {
		return nil, err
	}
	listed := false
	err = peer.ReadAnswer(reply.Bytes(), new([]byte), func(c *rawjson.Cursor) {
		for key := range c.Members() {
			if string(key) != "indexingStatuses" || !bytes.HasPrefix(c.Rest(), []byte("[")) {
				continue
			}
			listed = true
			for range c.Elements() {
				row, ok := readStatus(c.Raw())
				if id, err := graph.ParseDeploymentID(string(row.subgraph)); ok && err == nil {
					earliest, _ := row.earliest.Uint()
					head, _ := row.head.Uint()
					all = append(all, Holding{id, string(row.network), earliest, row.state(), !row.synced, head})
				}
			}
		}
	})
	if err == nil && !listed {
		err = errNoStatuses
	}
	return all, err
}

var errNoStatuses = errors.New("the reply has no indexingStatuses")

// relist asks an own indexer what it holds, and makes that its offer. A failure leaves the
// last list in place.
func (s *Service) relist(ctx context.Context, m *member) {
	s.mu.Lock()
	old := m.offer
	s.mu.Unlock()
	if old.statusURL == nil {
		return
	}
	listed, err := OwnIndexer{StatusURL: old.statusURL, Token: old.token}.Holdings(ctx, s.opts.TrustedClient)
	if ctx.Err() != nil {
		return
	}

	s.installing.Lock()
	defer s.installing.Unlock()
	if s.noteList(m, old.name, listed, err) {
		s.republish()
	}
}

// noteList reports whether the list changes the catalog. The caller holds installing.
func (s *Service) noteList(m *member, name string, listed []Holding, err error) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.own, func(own OwnIndexer) bool { return own.Name == name })
	if m.retired || i < 0 || s.running == nil {
		return false
	}
	if err != nil {
		failure := "status_url: " + err.Error()
		if m.listFailure != failure {
			s.opts.Logger.Warn("could not read what an own indexer holds", "name", name, "error", failure)
		}
		m.listFailure = failure
		return false
	}
	m.listFailure, m.listed = "", listed
	next := s.ownOffer(s.own[i])
	changed = !slices.EqualFunc(next.holdings, m.offer.holdings, func(a, b Holding) bool { return a.ID == b.ID && a.Chain == b.Chain })
	if !changed {
		m.setOffer(next) // the probe that follows publishes it
	}
	return changed
}

// layOver sets what only the status API or an advertisement tells.
func (h *Holding) layOver(x *Indexing, d *Deployment, opts *Options) {
	x.Syncing = h.Syncing
	if x.namesChain, x.namesOtherChain = opts.naming(h, d); h.told() {
		x.Health, x.EarliestBlock = h.Health, h.EarliestBlock
	}
}

// naming reports whether a holding names its deployment's chain, or another, or neither.
func (o *Options) naming(h *Holding, d *Deployment) (same, other bool) {
	same = h.told() && o.sameChain(h.Chain, d)
	return same, h.told() && !same
}
