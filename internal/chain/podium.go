package chain

import (
	"time"

	"graphgateway/graph"
)

// podium keeps the two highest points entered, each of another indexer.
type podium struct {
	first, second place
	believed      point // the highest of an own indexer
	entries       int   // 2 stands for more as well
}

type place struct {
	indexer graph.IndexerID
	point
}

// enter replaces the indexer's earlier point, if any, which must not be above next.
func (p *podium) enter(indexer graph.IndexerID, next point, believed bool) {
	if believed && next.above(p.believed) {
		p.believed = next
	}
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
	switch {
	case p.entries < 2:
		return p.first.point
	case p.believed.above(p.second.point):
		return p.believed
	default:
		return p.second.point
	}
}

// movedTo keeps the time of a number that has not changed.
func (p point) movedTo(number uint64, now time.Time) point {
	if p.number == number {
		return p
	}
	return point{number, now}
}

func (p point) above(other point) bool {
	return p.number > other.number || p.number == other.number && p.time.After(other.time)
}
