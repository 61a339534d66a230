package looptest

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/tap/escrow"
)

func TestKilledAtEachStepOfEachTransaction(t *testing.T) {
	t.Parallel()
	c := newChain(t)
	network := gatewaytest.Network(t, devnet.Options{})
	for nth, transaction := range []string{"authorization", "approval", "deposit"} {
		for _, at := range steps() {
			c.subtest(transaction+" "+at.name, func(t *testing.T, c *chain) {
				s := newSolo(c)
				s.configureOn(network)
				s.kill(nth, at)
				successor := s.command("escrow")
				successor.Await(t, cycleEnded)
				successor.Stop(t)
				s.wantEscrow(64, 16)
				equal(t, "the day's deposits", s.wantFundedOnce(3).Spent, grt(80))
				equal(t, "the signer's authorization", c.view(c.collector, "isAuthorized(address,address)", s.payer.address, s.signer.address)[31], 1)
			})
		}
	}
}

func (c *rpcCall) transaction() *types.Transaction {
	var raw hexutil.Bytes
	must(0, json.Unmarshal(c.Params[0], &raw))
	tx := new(types.Transaction)
	must(0, tx.UnmarshalBinary(raw))
	return tx
}

func TestNoFaultCausesASecondDeposit(t *testing.T) {
	t.Parallel()
	c := newChain(t)
	drop := onSend(func(call *rpcCall) { call.err = errors.New("gateway time-out") })

	c.subtest("revert", func(t *testing.T, c *chain) {
		s := newPrepared(c)
		plan := s.run(onSend(func(call *rpcCall) {
			c.setGRT(s.payer, grt(79))
			call.serve()
		}), escrow.PauseReverted)
		equal(t, "what stays reserved", plan.Spent, grt(0))
		s.wantEscrow(0, 0)
		c.setGRT(s.payer, grt(80))
		s.wantFundedOnce(3)
	})
	c.subtest("time-out of a send that arrived", func(t *testing.T, c *chain) {
		s := newPrepared(c)
		plan := s.run(onSend(func(call *rpcCall) {
			call.forward()
			call.err = errors.New("gateway time-out")
		}), escrow.PausePending)
		equal(t, "what is reserved", plan.Spent, grt(80))
		c.mine()
		equal(t, "the day's deposits", s.wantFundedOnce(2).Spent, grt(80))
	})
	c.subtest("stuck, then replaced", func(t *testing.T, c *chain) {
		s, sent := newPrepared(c), make(chan *types.Transaction, 12)
		for range cap(sent) {
			s.run(onSend(func(call *rpcCall) {
				sent <- call.transaction()
				if call.forward(); call.err != nil && !strings.Contains(call.err.Error(), "already imported") {
					t.Errorf("the pool refused a replacement: %v", call.err)
				}
			}), escrow.PausePending)
		}
		first := <-sent
		for len(sent) > 0 {
			next := <-sent
			if raise := float64(next.GasFeeCap().Int64()) / float64(first.GasFeeCap().Int64()); next.Nonce() != first.Nonce() || raise < 1.1 || raise > 4 {
				t.Errorf("nonce %d was replaced by nonce %d at %.2f times the fee", first.Nonce(), next.Nonce(), raise)
			}
		}
		s.wantFundedOnce(2)
	})
	c.subtest("replaced, but the original is mined", func(t *testing.T, c *chain) {
		s := newPrepared(c)
		s.run(onSend((*rpcCall).forward), escrow.PausePending)
		s.run(drop, escrow.PausePending)
		c.mine()
		equal(t, "the day's deposits", s.wantFundedOnce(2).Spent, grt(80))
	})
	c.subtest("another program takes the nonce", func(t *testing.T, c *chain) {
		s := newPrepared(c)
		s.run(drop, escrow.PausePending)
		c.transact(s.payer, &c.admin.address, grt(0), nil)
		equal(t, "what counts against the limit", s.wantFundedOnce(3).Spent, grt(160))
	})
	c.subtest("a lagging node, and then a lost journal too", func(t *testing.T, c *chain) {
		s := newPrepared(c)
		before := fmt.Appendf(nil, `"%#x"`, must(c.BlockNumber(t.Context())))
		lagging := func(call *rpcCall) {
			if call.Method == methodHead {
				call.Params[0] = before
			}
			call.serve()
		}
		s.run(nil, "")
		if _, err := s.try(t.Context(), lagging); err == nil || !strings.Contains(err.Error(), "behind the last transaction") {
			t.Errorf("planning from an old block: %v", err)
		}
		s.options.Dir, s.options.MinimumDebts[small] = t.TempDir(), grt(10)
		s.run(lagging, escrow.PausePending)
		s.options.MinimumDebts[small] = grt(5)
		s.wantFundedOnce(2)
	})
}
