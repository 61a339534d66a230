package accounts

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/internal/lib/text"
)

const (
	maxBatchRows   = 1000
	maxBacklogRows = 100_000
	maxLabelBytes  = 4 * maxNameLength
	// maxSum leaves the database's integers room to add up.
	maxSum = 1 << 60
)

// batch is usage that the database takes whole, and once: it remembers each writer's
// last Number. A batch may grow only until it is first sent.
type batch struct {
	Writer  string    `json:"writer"`
	Number  int64     `json:"number"`
	Since   time.Time `json:"since"`
	Tallies []*tally  `json:"tallies"`
	sealed  bool
}

// sound reports whether the database could take a batch that was read from disk.
func (b *batch) sound() bool {
	return b != nil && isID(b.Writer, "") && b.Number > 0 && len(b.Tallies) <= maxBatchRows && !slices.ContainsFunc(b.Tallies, func(t *tally) bool {
		return t == nil || t.Day < 0 || t.Day > 1e6 || max(t.Queries, t.Failed, uint64(t.Fees)) > maxSum || *t != t.storable()
	})
}

// storable cleans the text of other key sources, since one row that the database
// refuses would hold up all usage.
func (t tally) storable() tally {
	clean := func(s string) string { return text.Clip(s, maxLabelBytes) }
	t.Customer, t.Key, t.KeyName = CustomerID(clean(string(t.Customer))).canonical(), KeyID(clean(string(t.Key))), clean(t.KeyName)
	return t
}

// backlog is the usage that waits for the database, oldest first.
type backlog struct {
	writer string // new for each run, so that a cloned or restored data_dir repeats no number
	folded atomic.Uint64

	mu              sync.Mutex
	batches         []*batch
	open            tallies // those of the batches that are not sealed
	rows            int
	last            int64
	unsaved, onDisk bool
}

func newBacklog() *backlog { return &backlog{writer: randomHex(idDigits), open: tallies{}} }

// restore seals the batches, since they may have been sent.
func (b *backlog) restore(batches []*batch) {
	b.batches, b.onDisk = batches, true
	for _, restored := range batches {
		restored.sealed = true
		b.rows += len(restored.Tallies)
	}
}

// collect empties the meter under the lock, so that nothing counted is ever in neither.
func (b *backlog) collect(m *meter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, shard := range m.take() {
		for _, t := range shard {
			b.unsaved = true
			if made := b.open.add(t.storable(), b.rows, maxBacklogRows, &b.folded); made != nil {
				newest := b.withRoom()
				newest.Tallies = append(newest.Tallies, made)
				b.rows++
			}
		}
	}
}

func (b *backlog) withRoom() *batch {
	if n := len(b.batches); n == 0 || b.batches[n-1].sealed || len(b.batches[n-1].Tallies) == maxBatchRows {
		b.last++
		b.batches = append(b.batches, &batch{Writer: b.writer, Number: b.last, Since: now()})
	}
	return b.batches[len(b.batches)-1]
}

// oldest seals the first batch and returns it, or nil.
func (b *backlog) oldest() *batch {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.batches) == 0 {
		return nil
	}
	first := b.batches[0]
	if !first.sealed {
		first.sealed = true
		for _, t := range first.Tallies {
			delete(b.open, t.cell)
		}
	}
	return first
}

func (b *backlog) dropOldest() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.rows -= len(b.batches[0].Tallies)
	b.batches, b.unsaved = slices.Delete(b.batches, 0, 1), true
}

func (b *backlog) length() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.batches)
}

func (b *backlog) empty() bool { return b.length() == 0 }

func (b *backlog) age() time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.batches) == 0 {
		return 0
	}
	return max(0, time.Since(b.batches[0].Since))
}
