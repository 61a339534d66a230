package crosscheck

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/discovery"
	"graphgateway/internal/lib/peer"
	"graphgateway/internal/standing"
)

const (
	featuresTimeout  = 5 * time.Second
	maxFeaturesBytes = 64 << 10
)

// excusing overrules a finding if the subgraph reads files, which reach each indexer at
// another block or never. No query shows that, so those who are not blamed are asked.
func (a *audit) excusing(r ruling, h *hearing) ruling {
	if r.verdict == standing.NotDeterministic {
		return r
	}
	ctx, cancel := context.WithTimeout(a.ctx, featuresTimeout)
	defer cancel()
	var asked sync.WaitGroup
	var yes, no atomic.Int32
	for _, t := range h.testimonies {
		if !slices.Contains(r.blamed, t.Indexer.ID) {
			asked.Go(func() {
				switch reads, told := a.readsFiles(ctx, t.Indexer); {
				case reads:
					yes.Add(1)
				case told:
					no.Add(1)
				}
			})
		}
	}
	asked.Wait()
	if yes.Load() > 0 && yes.Load() >= no.Load() {
		return ruling{verdict: standing.NotDeterministic}
	}
	return r
}

func (a *audit) readsFiles(ctx context.Context, indexer *discovery.Indexer) (reads, told bool) {
	status := peer.Peer{Client: a.opts.Client.Guarded(), URL: indexer.URL}.At("status")
	if indexer.Own {
		status.Client, status.Token = a.opts.Client.Trusted(), indexer.Token()
		status.URL = cmp.Or(indexer.StatusURL, status.URL)
	}
	var reply bytes.Buffer
	var data struct {
		SubgraphFeatures *struct{ Features, DataSources []string }
	}
	query := fmt.Sprintf(`{ subgraphFeatures(subgraphId: %q) { features dataSources } }`, a.deployment)
	if status.Read(ctx, query, maxFeaturesBytes, &reply) != nil || peer.DecodeAnswer(reply.Bytes(), &data) != nil || data.SubgraphFeatures == nil {
		return false, false
	}
	return slices.Contains(data.SubgraphFeatures.Features, "ipfsOnEthereumContracts") ||
		slices.ContainsFunc(data.SubgraphFeatures.DataSources, func(kind string) bool { return strings.HasPrefix(kind, "file/") }), true
}
