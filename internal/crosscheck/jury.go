package crosscheck

import (
	"math"
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/dispatch"
)

const (
	leastJury = 3
	// maxJury is asked before anyone is blamed, so that two cannot frame a third.
	maxJury = 5
	// finalDepth is past the deepest reorg that graph-node follows, 250 blocks, and
	// within the 500 that it keeps when it prunes.
	finalDepth = 256
	// jurorLag is how far behind the parties a juror may be, and so drag the block.
	jurorLag = 5 * time.Minute
)

type jury []dispatch.Witness

func (j jury) ids() (ids []graph.IndexerID) {
	for _, w := range j {
		ids = append(ids, w.ID)
	}
	return ids
}

// blocks returns the range that they all have. It may be empty.
func (j jury) blocks() (earliest, latest uint64) {
	latest = math.MaxUint64
	for _, w := range j {
		earliest, latest = max(earliest, w.Earliest), min(latest, w.Latest)
	}
	return earliest, latest
}

// olderBlock returns a block that is final, or else the middle of a short history.
func (j jury) olderBlock() (block uint64, final bool) {
	earliest, latest := j.blocks()
	if latest >= earliest+finalDepth {
		return latest - finalDepth, true
	}
	return (earliest + latest) / 2, false
}

// bench returns the parties that can still be asked, and those who may join them.
func (a *audit) bench(parties []graph.IndexerID) (seated, others jury) {
	for _, w := range a.opts.Dispatcher.Witnesses(a.deployment) {
		switch {
		case slices.Contains(parties, w.ID) && (!w.Disagrees || a.need == review):
			seated = append(seated, w)
		case !w.Disagrees && !w.Ailing:
			others = append(others, w)
		}
	}
	return seated, others
}

// filled adds the first of the others that fit, up to size.
func (j jury) filled(size int, others jury, fits func(dispatch.Witness) bool) jury {
	for _, w := range others {
		if len(j) < size && fits(w) {
			j = append(slices.Clip(j), w)
		}
	}
	return j
}

func has(block uint64) func(dispatch.Witness) bool {
	return func(w dispatch.Witness) bool { return w.Earliest <= block && block <= w.Latest }
}

// abreast takes those that are not far behind the jury, and have its latest block or will.
func (j jury) abreast(w dispatch.Witness) bool {
	earliest, latest := j.blocks()
	return w.Behind <= j[0].Behind+jurorLag && w.Latest >= earliest && w.Earliest <= latest
}
