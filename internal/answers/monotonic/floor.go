package monotonic

import (
	"cmp"
	"time"
)

// floor is what replicas share of an account and deployment. Its times are Unix
// milliseconds, moved on where need be so that loweredAt <= raisedAt, and so that
// a lowering comes after the raise that it undoes, whatever the replicas' clocks.
type floor struct {
	block               uint64
	raisedAt, loweredAt int64
}

func (f floor) raised(block uint64, now time.Time) floor {
	if block <= f.block {
		return f
	}
	return floor{block, max(now.UnixMilli(), f.raisedAt), f.loweredAt}
}

func (f floor) lowered(block uint64, now time.Time) floor {
	at := max(now.UnixMilli(), f.raisedAt+1)
	return floor{block, at, at}
}

// merged returns the higher floor, unless that was raised before the other's lowering.
func (f floor) merged(other floor) floor {
	if cmp.Or(cmp.Compare(other.block, f.block), cmp.Compare(other.raisedAt, f.raisedAt)) > 0 {
		f, other = other, f
	}
	if f.raisedAt < other.loweredAt {
		return other
	}
	f.loweredAt = max(f.loweredAt, other.loweredAt)
	return f
}
