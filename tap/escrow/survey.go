package escrow

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ethereum/go-ethereum/rpc"

	"graphgateway/graph"
)

const (
	maxAccounts    = 10_000 // besides the configured ones
	lookupSize     = 500
	maxLookups     = 100 // in a cycle
	collectionsTTL = time.Hour
	// collectionsTime keeps a slow pass over thousands of RAVs from holding up deposits.
	collectionsTime = 45 * time.Second
)

// view is the payer's position at one block.
type view struct {
	head                  head
	nonce                 uint64
	ether, grt, allowance graph.Wei
	signers               []authorization // of Options.Signers
	accounts              []accountView
	strangers             int // addresses that have fees but are no known indexer
	warnings              []string
}

type accountView struct {
	indexer graph.IndexerID
	escrowAccount
	debt   graph.Wei
	wanted bool // it should hold money
}

// readNetwork updates who the indexers are, and returns warnings. What is already
// known keeps being funded while the network subgraph is down.
func (m *Manager) readNetwork(ctx context.Context) (warnings []string) {
	defer m.ledger.expire() // once the RAVs have their owners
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
	if m.readCollections(ctx, v); ctx.Err() != nil {
		return nil, ctx.Err()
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
// makes a second deposit for one shortfall impossible. An account that cannot be
// read is left out, since nothing tells what it lacks.
func (m *Manager) readPosition(ctx context.Context, v *view) (err error) {
	c := m.chain
	if v.nonce, err = c.nonce(ctx, v.head.number); err != nil {
		return err
	}
	if v.ether, err = c.ether(ctx, v.head.number); err != nil {
		return err
	}
	wallet := []*read{c.tokens(&v.grt), c.allowance(&v.allowance)}
	var signers, accounts []*read
	for i, key := range m.options.Signers {
		signers = append(signers, c.authorization(key.Address(), &v.signers[i]))
	}
	for i := range v.accounts {
		accounts = append(accounts, c.account(v.accounts[i].indexer, &v.accounts[i].escrowAccount))
	}
	c.readAll(ctx, rpc.BlockNumber(v.head.number), slices.Concat(wallet, signers, accounts))
	if _, err := failures(wallet); err != nil {
		return err
	}
	if count, err := failures(accounts); count == len(accounts) && err != nil {
		return err
	}
	v.warnOf(accounts, "%d account(s) get no deposit until they can be read: %v")
	all := v.accounts
	v.accounts = nil
	for i, a := range all {
		if accounts[i].err == nil {
			v.accounts = append(v.accounts, a)
		}
	}
	return nil
}

// failures counts the reads that failed, and returns the first one's error.
func failures(reads []*read) (count int, first error) {
	for _, r := range reads {
		if r.err != nil {
			count, first = count+1, cmp.Or(first, r.err)
		}
	}
	return count, first
}

func (v *view) warnOf(reads []*read, format string) {
	if count, err := failures(reads); err != nil {
		v.warnings = append(v.warnings, fmt.Sprintf(format, count, err))
	}
}

// readCollections asks what indexers have collected. A RAV that cannot be read
// keeps its last amount, which errs high. The amounts are read at the latest
// block, since a first pass can outlast a node's old states; one that is newer
// than the balance only delays a top-up.
func (m *Manager) readCollections(ctx context.Context, v *view) {
	ctx, cancel := context.WithTimeout(ctx, collectionsTime)
	defer cancel()
	balances := map[graph.IndexerID]graph.Wei{}
	for _, a := range v.accounts {
		balances[a.indexer] = a.balance
	}
	var reads []*read
	for _, open := range m.ledger.dueReads(balances) {
		reads = append(reads, m.chain.collected(*open.Indexer, open.allocation, func(collected graph.Wei) {
			m.ledger.setCollected(open.allocation, collected, balances[*open.Indexer])
		}))
	}
	m.chain.readAll(ctx, rpc.LatestBlockNumber, reads)
	v.warnOf(reads, "%d RAV(s) count as uncollected until they can be read: %v")
}
