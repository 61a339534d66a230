package accounts

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
)

const (
	meterShards  = 32
	maxShardRows = 4096
	// overflowKey stands for the keys whose rows found no room.
	overflowKey   KeyID = "overflow"
	secondsPerDay       = 24 * 60 * 60
)

// cell is what usage is counted by.
type cell struct {
	Day        int64              `json:"day"` // since 1970
	Customer   CustomerID         `json:"customer"`
	Key        KeyID              `json:"key"`
	Deployment graph.DeploymentID `json:"deployment,omitzero"`
}

func (c cell) date() time.Time { return time.Unix(c.Day*secondsPerDay, 0).UTC() }

// tally is the usage of one cell.
type tally struct {
	cell
	KeyName string   `json:"key_name,omitempty"`
	Queries uint64   `json:"queries"`
	Failed  uint64   `json:"failed"`
	Fees    auth.USD `json:"fees"`
}

type tallies map[cell]*tally

// add counts t where there is room, given that rows are held already. From the bound
// on, a new cell loses its deployment, and from twice the bound its key, so that no
// query goes uncounted. It returns the tally if it had to make one.
func (m tallies) add(t tally, rows, bound int, folded *atomic.Uint64) (made *tally) {
	sum := m[t.cell]
	if sum == nil && rows >= bound {
		folded.Add(t.Queries)
		t.Deployment = graph.DeploymentID{}
		if sum = m[t.cell]; sum == nil && rows >= 2*bound {
			t.cell, t.KeyName = cell{Day: t.Day, Key: overflowKey}, ""
			sum = m[t.cell]
		}
	}
	if sum == nil {
		made = new(t)
		m[t.cell] = made
		return made
	}
	sum.KeyName = t.KeyName
	sum.Queries += t.Queries
	sum.Failed += t.Failed
	sum.Fees += t.Fees
	return nil
}

// meter holds the last second's usage. A query takes a shard at random, so that even
// those of one key seldom meet.
type meter struct {
	shards [meterShards]struct {
		mu      sync.Mutex
		tallies tallies
		_       [48]byte // a cache line each
	}
	folded atomic.Uint64
}

// Count adds a query to the usage. It never waits for the database or the disk.
func (s *Store) Count(grant *auth.Grant, deployment graph.DeploymentID, at time.Time, failed bool, fees auth.USD) {
	t := tally{
		cell:    cell{Day: at.Unix() / secondsPerDay, Key: KeyID(grant.ID()), Deployment: deployment},
		KeyName: grant.Name(), Queries: 1, Fees: fees,
	}
	// Payers by the query share a row, since anyone can make more of them.
	if grant.Account() != [16]byte{} {
		t.Customer = CustomerID(grant.User())
	}
	if failed {
		t.Failed = 1
	}
	shard := &s.meter.shards[rand.Uint32()%meterShards]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if shard.tallies == nil {
		shard.tallies = tallies{}
	}
	shard.tallies.add(t, len(shard.tallies), maxShardRows, &s.meter.folded)
}

// take empties the meter.
func (m *meter) take() (taken []tallies) {
	for i := range m.shards {
		shard := &m.shards[i]
		shard.mu.Lock()
		if shard.tallies != nil {
			taken, shard.tallies = append(taken, shard.tallies), nil
		}
		shard.mu.Unlock()
	}
	return taken
}
