package ledger

import (
	"crypto/sha256"
	"math"
	"time"
)

// ID names an account, or stands for a key, without revealing it.
type ID [16]byte

// IDOf returns a prefix of data's SHA-256.
func IDOf(data []byte) ID {
	sum := sha256.Sum256(data)
	return ID(sum[:len(ID{})])
}

// USD is an amount in billionths of a dollar. Its sums and differences do not wrap.
type USD uint64

func (u USD) plus(v USD) USD  { return u + min(v, math.MaxUint64-u) }
func (u USD) minus(v USD) USD { return u - min(u, v) }

// month counts UTC months since the year 0.
type month uint32

func monthOf(t time.Time) month {
	year, m, _ := t.UTC().Date()
	return month(year*12 + int(m) - 1)
}

func (m month) start() time.Time {
	return time.Date(int(m/12), time.Month(m%12+1), 1, 0, 0, 0, 0, time.UTC)
}

// processID is drawn afresh at each start, so that no counter ever has two
// writers, even when a data directory is copied or restored.
type processID uint64

// count is some use of a key.
type count struct {
	spent   USD
	queries uint64
}

func (c count) plus(d count) count { return count{c.spent.plus(d.spent), c.queries + d.queries} }

func (c count) minus(d count) count {
	return count{c.spent.minus(d.spent), c.queries - min(c.queries, d.queries)}
}

func (c count) max(d count) count { return count{max(c.spent, d.spent), max(c.queries, d.queries)} }

// tally is what one process has counted for one key in one month. It only grows.
type tally struct {
	process processID
	count
}

// tallies has one element for each process that served a key in a month.
type tallies []tally

func (ts *tallies) merge(t tally) {
	for i := range *ts {
		if known := &(*ts)[i]; known.process == t.process {
			known.count = known.max(t.count)
			return
		}
	}
	*ts = append(*ts, t)
}

func (ts tallies) sum() (total count) {
	for _, t := range ts {
		total = total.plus(t.count)
	}
	return total
}

// talliesOf reads (process, spent, queries) triples.
func talliesOf(numbers []uint64) tallies {
	ts := make(tallies, 0, len(numbers)/3)
	for n := numbers; len(n) >= 3; n = n[3:] {
		ts = append(ts, tally{processID(n[0]), count{USD(n[1]), n[2]}})
	}
	return ts
}
