package chain

import "graphgateway/graph"

// podium keeps the two highest points entered, each of another indexer.
type podium struct {
	first, second place
	entries       int // 2 stands for more as well
}

type place struct {
	indexer graph.IndexerID
	point
}

// enter replaces the indexer's earlier point, if any, which must not be above next.
func (p *podium) enter(indexer graph.IndexerID, next point) {
	switch entrant := (place{indexer, next}); {
	case p.entries == 0 || p.first.indexer == indexer:
		p.first, p.entries = entrant, max(p.entries, 1)
	case next.above(p.first.point):
		p.first, p.second, p.entries = entrant, p.first, 2
	case p.entries == 1 || next.above(p.second.point):
		p.second, p.entries = entrant, 2
	}
}

func (p *podium) corroborated() point {
	if p.entries < 2 {
		return p.first.point
	}
	return p.second.point
}

func (p point) above(other point) bool {
	return p.number > other.number || p.number == other.number && p.time.After(other.time)
}
