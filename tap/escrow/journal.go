package escrow

import (
	"maps"
	"slices"
	"time"

	"github.com/ethereum/go-ethereum/common/hexutil"

	"graphgateway/graph"
)

// journal is what must survive a crash. A change is made on a copy, which
// replaces the Manager's only once it is on disk.
type journal struct {
	// Block is that of the last transaction. No plan is made from an older one.
	Block   uint64   `json:"block"`
	Pending *pending `json:"pending,omitempty"`
	// Spends are the deposits of the last day.
	Spends []spend `json:"spends,omitempty"`
	// Funded has the time of each account's last deposit.
	Funded map[graph.IndexerID]time.Time `json:"funded,omitempty"`
}

// pending is the one call whose nonce is not known to be used.
type pending struct {
	action
	Raw      hexutil.Bytes `json:"raw"`    // the newest signed transaction
	Hashes   []graph.Hash  `json:"hashes"` // of it and those it replaces, newest first
	SignedAt time.Time     `json:"signed_at"`
	Began    time.Time     `json:"began"`
}

type spend struct {
	Time  time.Time `json:"time"`
	Value graph.Wei `json:"value"`
}

// spent returns what counts against the daily limit.
func (j journal) spent(now time.Time) (sum graph.Wei) {
	if j.Pending != nil {
		sum = j.Pending.total()
	}
	for _, s := range j.Spends {
		if now.Sub(s.Time) < day {
			sum = sum.Add(s.Value)
		}
	}
	return sum
}

// released returns the journal after the pending call failed in a block.
func (j journal) released(block uint64) journal {
	j.Pending, j.Block = nil, max(j.Block, block)
	return j
}

// committed returns the journal after the pending call took effect, or may have.
func (j journal) committed(block uint64, now time.Time) journal {
	call := j.Pending
	j.Spends = slices.DeleteFunc(slices.Clone(j.Spends), func(s spend) bool { return now.Sub(s.Time) >= day })
	if call.Deposits != nil {
		j.Spends = append(j.Spends, spend{now, call.total()})
	}
	funded := map[graph.IndexerID]time.Time{}
	maps.Copy(funded, j.Funded)
	for _, d := range call.Deposits {
		funded[d.Indexer] = now
	}
	if call.Closes != nil {
		delete(funded, *call.Closes)
	}
	j.Funded = funded
	return j.released(block)
}

func (m *Manager) record(next journal) error {
	if err := m.store.save(journalFile, next); err != nil {
		return err
	}
	m.journal = next
	return nil
}
