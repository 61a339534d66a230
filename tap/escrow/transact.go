package escrow

import (
	"context"
	"errors"
	"time"

	"github.com/ethereum/go-ethereum/core/types"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

const (
	receiptPoll = time.Second
	// maxOverbid bounds a replacement's fee, as a multiple of a new transaction's.
	maxOverbid = 4
	maxHashes  = 32
)

func (p *pending) transaction() (*types.Transaction, error) {
	tx := new(types.Transaction)
	if tx.UnmarshalBinary(p.Raw) != nil || tx.To() == nil || len(p.Hashes) == 0 || p.Hashes[0] != graph.Hash(tx.Hash()) {
		return nil, errors.New("its pending transaction is damaged")
	}
	return tx, nil
}

// submit sends a new transaction and waits for it. Unless the chain has changed,
// or may have, sent is false.
func (m *Manager) submit(ctx context.Context, v *view, call *action) (sent bool, pause *Pause, err error) {
	if v.ether.IsZero() {
		return false, m.needsGas(call), nil
	}
	gas, err := m.chain.price(ctx, v.head)
	if err != nil {
		return false, nil, err
	}
	if gas.limit, pause, err = m.chain.estimate(ctx, call.To, call.Data); pause != nil {
		return false, pausef(pause.Reason, "cannot %s: %s", call.Summary, pause.Detail), nil
	}
	switch {
	case err != nil:
		return false, nil, err
	case gas.cost().Cmp(v.ether) > 0:
		return false, m.needsGas(call), nil
	case m.options.DryRun:
		return false, nil, nil
	}
	if err := m.signAndRecord(pending{action: *call, Began: m.options.Now()}, v.nonce, gas); err != nil {
		return false, nil, err
	}
	pause, err = m.sendAndWait(ctx)
	return true, pause, err
}

func (m *Manager) needsGas(call *action) *Pause {
	return pausef(PauseNoGas, "the payer has too little ETH to %s; send ETH to %s", call.Summary, m.options.Payer)
}

// signAndRecord makes a transaction the pending one, which reserves its deposits.
func (m *Manager) signAndRecord(p pending, nonce uint64, gas gasTerms) error {
	tx, err := m.chain.sign(nonce, p.To, p.Data, gas)
	if err != nil {
		return err
	}
	if p.Raw, err = tx.MarshalBinary(); err != nil {
		return err
	}
	p.Hashes = append([]graph.Hash{graph.Hash(tx.Hash())}, p.Hashes[:min(len(p.Hashes), maxHashes-1)]...)
	p.SignedAt = m.options.Now()
	next := m.journal
	next.Pending = &p
	if err := m.record(next); err != nil {
		return err
	}
	m.log.Info("sending a transaction", "action", p.Summary, "hash", p.Hashes[0], "nonce", nonce, "replaces", len(p.Hashes)-1)
	return nil
}

// sendAndWait leaves the transaction pending unless it is mined in time. An error
// from sending proves nothing: the node may have passed it on all the same.
func (m *Manager) sendAndWait(ctx context.Context) (*Pause, error) {
	p := m.journal.Pending
	trouble := m.chain.send(ctx, p.Raw)
	if lacksGas(trouble) {
		return m.needsGas(&p.action), nil
	}
	for deadline := time.Now().Add(m.options.ConfirmTimeout); ; {
		mined, err := m.chain.receipt(ctx, p.Hashes)
		if mined != nil {
			return m.settle(mined)
		}
		if trouble == nil {
			trouble = err
		}
		left := time.Until(deadline)
		if left <= 0 {
			return p.pause(trouble), nil
		}
		if !clock.Sleep(ctx, min(left, receiptPoll)) {
			return nil, ctx.Err()
		}
	}
}

func (p *pending) pause(trouble error) *Pause {
	pause := pausef(PausePending, "transaction %s, to %s, is not mined yet", p.Hashes[0], p.Summary)
	if trouble != nil {
		pause.Detail += ": " + trouble.Error()
	}
	return pause
}

// settle closes the pending call. After a revert it pauses the queue for the
// rest of the cycle, so that a call that keeps failing burns little gas.
func (m *Manager) settle(mined *receipt) (*Pause, error) {
	p, block, now := m.journal.Pending, uint64(*mined.BlockNumber), m.options.Now()
	if uint64(*mined.Status) != types.ReceiptStatusSuccessful {
		m.metrics.finished(p, false, now)
		return pausef(PauseReverted, "transaction %s, to %s, reverted", mined.Hash, p.Summary), m.record(m.journal.released(block))
	}
	if err := m.record(m.journal.committed(block, now)); err != nil {
		return nil, err
	}
	m.metrics.finished(p, true, now)
	m.log.Info("a transaction succeeded", "action", p.Summary, "hash", mined.Hash, "block", block)
	return nil, nil
}

// resume deals with what an earlier cycle or run left pending. It returns a
// Pause whenever that is still so.
func (m *Manager) resume(ctx context.Context) (*Pause, error) {
	p := m.journal.Pending
	if p == nil {
		return nil, nil
	}
	if m.options.DryRun {
		return p.pause(nil), nil
	}
	tx, err := p.transaction()
	if err != nil {
		return nil, err
	}
	head, err := m.chain.head(ctx)
	if err != nil {
		return nil, err
	}
	// The nonce first: if it is used, a receipt that is missing afterwards is not just early.
	nonce, err := m.chain.nonce(ctx, head.number)
	if err != nil {
		return nil, err
	}
	mined, err := m.chain.receipt(ctx, p.Hashes)
	switch overdue := m.options.Now().Sub(p.SignedAt).Abs() >= m.options.ConfirmTimeout; {
	case err != nil:
		return nil, err
	case mined != nil:
		return m.settle(mined)
	case overdue && nonce > tx.Nonce():
		return nil, m.writeOff(head.number)
	case overdue:
		if err := m.replace(ctx, head, tx); err != nil {
			return nil, err
		}
	}
	return m.sendAndWait(ctx)
}

// writeOff closes a call whose nonce was used, but which has no receipt: another
// program used the wallet, or the node has forgotten. The balances will tell
// what is still needed, and the daily limit assumes the worst.
func (m *Manager) writeOff(block uint64) error {
	p, now := m.journal.Pending, m.options.Now()
	m.log.Warn("a transaction's nonce is used, but it has no receipt", "action", p.Summary, "hash", p.Hashes[0])
	m.metrics.finished(p, false, now)
	p = new(*p)
	p.Closes = nil
	next := m.journal
	next.Pending = p
	return m.record(next.committed(block, now))
}

// replace signs a stuck call again under the same nonce, on better terms if there are any.
func (m *Manager) replace(ctx context.Context, at head, stuck *types.Transaction) error {
	fresh, err := m.chain.price(ctx, at)
	if err != nil {
		return err
	}
	p := *m.journal.Pending
	p.To, p.Data = graph.Address(*stuck.To()), stuck.Data()
	// A call that would now revert keeps its limit: only mining it frees the nonce.
	if fresh.limit, _, err = m.chain.estimate(ctx, p.To, p.Data); err != nil {
		return err
	}
	ether, err := m.chain.ether(ctx, at.number)
	if err != nil {
		return err
	}
	old := gasTerms{stuck.Gas(), graph.WeiFromBig(stuck.GasTipCap()), graph.WeiFromBig(stuck.GasFeeCap())}
	better := outbid(old, fresh)
	if better.cost().Cmp(ether) > 0 {
		better = old
	}
	if better == old {
		return nil
	}
	return m.signAndRecord(p, stuck.Nonce(), better)
}

// outbid raises both fees by a quarter, which pools accept as a replacement,
// unless that is far above the going price.
func outbid(old, fresh gasTerms) gasTerms {
	raise := func(fee graph.Wei) graph.Wei { return fee.Add(fee.Div(4)).Add(graph.NewWei(1)) }
	next := gasTerms{max(old.limit, fresh.limit), raise(old.tip).Max(fresh.tip), raise(old.feeCap).Max(fresh.feeCap)}
	if next.feeCap.Cmp(fresh.feeCap.Mul(maxOverbid)) > 0 {
		next.tip, next.feeCap = old.tip, old.feeCap
	}
	return next
}
