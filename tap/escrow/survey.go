package escrow

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"graphgateway/graph"
)

const (
	maxAccounts    = 10_000 // besides the configured ones
	lookupSize     = 500
	maxLookups     = 100 // in a cycle
	parallelReads  = 8
	collectionsTTL = time.Hour
)

// view is the payer's position at one block.
type view struct {
	head                  head
	nonce                 uint64
	ether, grt, allowance graph.Wei
	signers               []authorization // of Options.Signers
	accounts              []accountView
	strangers             int // addresses that have fees but are no known indexer
}

type accountView struct {
	indexer graph.IndexerID
	escrowAccount
	debt   graph.Wei
	wanted bool // it should hold money
}

// collectionsRead says when an indexer's collected amounts were last read.
type collectionsRead struct {
	at          time.Time
	balance     graph.Wei
	allocations int
}

// readNetwork updates who the indexers are, and returns warnings. What is already
// known keeps being funded while the network subgraph is down.
func (m *Manager) readNetwork(ctx context.Context) (warnings []string) {
	m.ledger.expire()
	active, err := m.options.Network.ActiveIndexers(ctx)
	if err == nil {
		m.active = map[graph.IndexerID]bool{}
		for _, indexer := range active {
			m.active[indexer] = true
		}
		err = m.findOwners(ctx)
	}
	if err != nil {
		warnings = append(warnings, fmt.Sprintf("new indexers and allocations are not counted, since the network subgraph cannot be read: %v", err))
	}
	return warnings
}

func (m *Manager) findOwners(ctx context.Context) error {
	for ids := range slices.Chunk(m.ledger.ownerless(lookupSize*maxLookups), lookupSize) {
		found, err := m.options.Network.Allocations(ctx, ids)
		if err != nil {
			return err
		}
		m.ledger.setOwners(ids, found)
	}
	return nil
}

// survey reads all that a plan needs.
func (m *Manager) survey(ctx context.Context) (*view, error) {
	head, err := m.chain.head(ctx)
	if err != nil {
		return nil, err
	}
	if head.number < m.journal.Block {
		return nil, fmt.Errorf("the RPC node is at block %d, behind the last transaction in block %d", head.number, m.journal.Block)
	}
	v := &view{head: head, signers: make([]authorization, len(m.options.Signers))}
	v.accounts, v.strangers = m.chooseAccounts()
	if err := m.readPosition(ctx, v); err != nil {
		return nil, err
	}
	if err := m.readCollections(ctx, v); err != nil {
		return nil, err
	}
	tallies := m.ledger.tallies()
	for i := range v.accounts {
		a := &v.accounts[i]
		t := tallies[a.indexer]
		minimum, listed := m.options.MinimumDebts[a.indexer]
		a.debt = t.debt().Max(minimum)
		a.wanted = listed || !a.debt.IsZero() || m.active[a.indexer] && (m.options.FundIdle || !t.fees.IsZero())
	}
	return v, nil
}

// chooseAccounts returns the accounts to look at. A fee alone does not make an
// indexer, or whoever can write to Kafka could have money locked up for anyone.
func (m *Manager) chooseAccounts() (accounts []accountView, strangers int) {
	chosen := map[graph.IndexerID]bool{}
	choose := func(indexer graph.IndexerID) {
		if len(chosen) < maxAccounts {
			chosen[indexer] = true
		}
	}
	for indexer := range m.journal.Funded {
		choose(indexer)
	}
	for indexer, t := range m.ledger.tallies() {
		if _, listed := m.options.MinimumDebts[indexer]; listed || t.hasVouchers || m.active[indexer] || chosen[indexer] {
			choose(indexer)
		} else {
			strangers++
		}
	}
	if m.options.FundIdle {
		for indexer := range m.active {
			choose(indexer)
		}
	}
	for indexer := range m.options.MinimumDebts {
		chosen[indexer] = true
	}
	for _, indexer := range slices.SortedFunc(maps.Keys(chosen), graph.IndexerID.Compare) {
		accounts = append(accounts, accountView{indexer: indexer})
	}
	return accounts, strangers
}

// readPosition reads the nonce at the same block as the balances. That is what
// makes a second deposit for one shortfall impossible.
func (m *Manager) readPosition(ctx context.Context, v *view) error {
	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(parallelReads)
	c, block := m.chain, v.head.number
	reads.Go(func() (err error) { v.nonce, err = c.nonce(ctx, block); return err })
	reads.Go(func() (err error) { v.ether, err = c.ether(ctx, block); return err })
	reads.Go(func() (err error) { v.grt, err = c.tokens(ctx, block); return err })
	reads.Go(func() (err error) { v.allowance, err = c.allowance(ctx, block); return err })
	for i, key := range m.options.Signers {
		reads.Go(func() (err error) { v.signers[i], err = c.authorization(ctx, block, key.Address()); return err })
	}
	for i := range v.accounts {
		a := &v.accounts[i]
		reads.Go(func() (err error) { a.escrowAccount, err = c.account(ctx, block, a.indexer); return err })
	}
	return reads.Wait()
}

// readCollections asks what indexers have collected. There can be thousands of
// allocations, but collecting moves the balance, so most cycles ask about none.
// The amounts are read at the latest block, since a first pass can outlast a
// node's old states; one that is newer than the balance only delays a top-up.
func (m *Manager) readCollections(ctx context.Context, v *view) error {
	uncollected, now := m.ledger.uncollected(), m.options.Now()
	kept := make(map[graph.IndexerID]collectionsRead, len(v.accounts))
	for _, a := range v.accounts {
		allocations, last := uncollected[a.indexer], m.lastRead[a.indexer]
		if last.balance != a.balance || last.allocations != len(allocations) || now.Sub(last.at) >= collectionsTTL {
			if err := m.readCollected(ctx, a.indexer, allocations); err != nil {
				return err
			}
			last = collectionsRead{now, a.balance, len(allocations)}
		}
		m.lastRead[a.indexer], kept[a.indexer] = last, last
	}
	m.lastRead = kept
	return nil
}

func (m *Manager) readCollected(ctx context.Context, indexer graph.IndexerID, allocations []graph.AllocationID) error {
	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(parallelReads)
	for _, allocation := range allocations {
		reads.Go(func() error {
			collected, err := m.chain.collected(ctx, indexer, allocation)
			if err == nil {
				m.ledger.setCollected(allocation, collected)
			}
			return err
		})
	}
	return reads.Wait()
}
