package monotonic

import (
	"time"

	"graphgateway/graph"
)

const (
	// longestLead is how long one indexer may be alone in meeting a floor.
	longestLead = 10 * time.Second
	// benchTime is how long the key then does without it, or with it if it must.
	benchTime = 10 * time.Minute
	// widestLead is the most that the others may seem behind, between two probes,
	// and still be worth waiting for.
	widestLead = time.Minute
)

// lead watches for an indexer that keeps a floor where only it can meet it. One that
// claims a block or two too many cannot be told from one that is truly ahead, so the
// floor stands, and the key waits once for the others to reach it.
type lead struct {
	indexer graph.IndexerID // gave the last answer
	since   time.Time       // it has been alone at the floor; zero if it is not

	benched *graph.IndexerID
	until   time.Time // benched holds, even if it is nil
}

func (l *lead) answeredBy(indexer graph.IndexerID) {
	if indexer != l.indexer {
		l.indexer, l.since = indexer, time.Time{}
	}
}

// review returns the indexer that a query should do without, if any.
func (l *lead) review(alone bool, now time.Time) *graph.IndexerID {
	switch {
	case now.Before(l.until):
		return l.benched
	case !alone || l.indexer == graph.IndexerID{}:
		l.since = time.Time{}
	case l.since.IsZero():
		l.since = now
	case now.Sub(l.since) >= longestLead:
		l.benched, l.until, l.since = new(l.indexer), now.Add(benchTime), time.Time{}
		return l.benched
	}
	return nil
}

// recall ends a benching that has failed a query. If the indexer was needed, it is left in peace.
func (l *lead) recall(needed bool, now time.Time) {
	if l.benched, l.until = nil, now; needed {
		l.until = now.Add(benchTime)
	}
}
