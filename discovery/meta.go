package discovery

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"graphgateway/internal/lib/peer"
)

// partnerSample is how many of a partner's deployments one probe asks about, of perhaps thousands.
const partnerSample = 64

// readMetas probes an unpaid indexer on its query route, which gives a timestamp and is
// the route that has to work.
func (p *probe) readMetas(ctx context.Context) error {
	p.vetted, p.progress = true, make([]progress, len(p.offer.pairs))
	asked := p.sample()
	return inParallel(ctx, len(asked), 1, func(b batch) error {
		i := asked[b.start]
		path := "subgraphs/id/" + p.offer.pairs[i].deployment.String()
		body, err := p.read(ctx, path, "{ _meta { block { number timestamp } hasIndexingErrors } }")
		if err != nil {
			return err
		}
		p.progress[i], err = metaProgress(body, time.Now())
		p.progress[i].head = max(p.progress[i].head, p.offer.holdings[i].head)
		return err
	})
}

// sample returns the positions of the pairs to ask about: all of an own indexer's, and of
// a partner's first those in use. Each probe starts further on, so that all get a turn.
func (p *probe) sample() []int {
	n := len(p.offer.pairs)
	var used, idle []int
	for i := range n {
		i = (i + p.round*partnerSample) % n
		if p.inUse[p.offer.pairs[i].deployment] {
			used = append(used, i)
		} else {
			idle = append(idle, i)
		}
	}
	if p.offer.partner {
		n = min(n, partnerSample)
	}
	return slices.Concat(used, idle)[:n]
}

func metaProgress(body []byte, now time.Time) (progress, error) {
	var data struct {
		Meta peer.Meta `json:"_meta"`
	}
	err := peer.DecodeAnswer(body, &data)
	refusal, refused := errors.AsType[peer.QueryError](err)
	latest, hasLatest := data.Meta.Block.Number.Uint()
	if !hasLatest && !refused {
		return progress{}, errors.New("the reply to _meta has no block")
	}
	found := progress{status: unlisted}
	if hasLatest {
		found = progress{status: reported, latest: latest, head: latest, at: now}
	}
	if seconds, ok := data.Meta.Block.Timestamp.Uint(); ok && seconds <= math.MaxUint32 {
		found.timestamp = uint32(seconds)
	}
	found.errors = data.Meta.HasIndexingErrors || strings.Contains(string(refusal), "indexing_error")
	return found, nil
}
