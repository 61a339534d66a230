package dispute

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"time"

	"github.com/ethereum/go-ethereum/common"

	"graphgateway/graph"
)

// longestPeriod keeps a period that stands for "never" within a time.Duration.
const longestPeriod = 100 * 365 * day

// tryClaims reads the live terms, and drops the claims that the contract would refuse.
func (e *examination) tryClaims(ctx context.Context, manager *contract) error {
	if err := e.readTerms(ctx, manager); err != nil {
		return err
	}
	var accepted []*claim
	for _, c := range e.claims {
		stake, err := e.tryClaim(ctx, manager, c)
		switch _, refused := errors.AsType[refusal](err); {
		case refused:
			e.refuse(c, err.Error(), "do not file it: the call would revert, or hit the wrong indexer")
		case err != nil:
			return err
		default:
			e.Report.Pass(c.name, fmt.Sprintf("the contract finds %s behind it, with %s at stake", c.Indexer, grt(stake)))
			accepted = append(accepted, c)
		}
	}
	if e.Fisherman == nil {
		e.Report.Warn("contract", "without --fisherman, it is not known whether you have filed these attestations before")
	}
	e.claims, e.checked = accepted, true
	return nil
}

func (e *examination) readTerms(ctx context.Context, manager *contract) error {
	id, err := manager.client.ChainID(ctx)
	if err != nil {
		return manager.failed("read the chain id", err)
	}
	if !id.IsUint64() || id.Uint64() != e.ChainID {
		return fmt.Errorf("the RPC node serves chain %s, but the attestations are for %d", id, e.ChainID)
	}
	deposit, err := view[*big.Int](ctx, manager, "disputeDeposit")
	if err != nil {
		return err
	}
	seconds, err := view[uint64](ctx, manager, "disputePeriod")
	if err != nil {
		return err
	}
	e.terms.deposit = graph.WeiFromBig(deposit)
	e.terms.period = time.Duration(min(seconds, uint64(longestPeriod/time.Second))) * time.Second
	e.Report.Pass("contract", fmt.Sprintf("the deposit is %s, and the dispute period %s", grt(e.terms.deposit), span(e.terms.period)))
	return nil
}

// tryClaim makes the checks that creating a dispute makes of one attestation.
func (e *examination) tryClaim(ctx context.Context, manager *contract, c *claim) (stake graph.Wei, err error) {
	s := c.signed()
	digest, err := view[[32]byte](ctx, manager, "encodeReceipt", struct{ Request, Response, Deployment [32]byte }{s.Request, s.Response, s.Deployment})
	if err != nil {
		return stake, err
	}
	if signer, _ := c.Attestation.Signature().Recover(digest); signer != graph.Address(c.Allocation) { // zero after an error
		return stake, refusal("the contract hashes it under another domain, and so finds another signer")
	}
	indexer, err := view[common.Address](ctx, manager, "getAttestationIndexer", s)
	if err != nil {
		return stake, err
	}
	if graph.IndexerID(indexer) != c.Indexer {
		return stake, refusal(fmt.Sprintf("its allocation belongs to %s, not to %s", graph.IndexerID(indexer), c.Indexer))
	}
	if e.Fisherman != nil {
		id := c.disputeID(*e.Fisherman)
		created, err := view[bool](ctx, manager, "isDisputeCreated", id)
		if err != nil {
			return stake, err
		}
		if created {
			return stake, refusal(fmt.Sprintf("this fisherman has already filed it, as %s (DisputeManagerDisputeAlreadyCreated)", id))
		}
	}
	tokens, err := view[*big.Int](ctx, manager, "getStakeSnapshot", indexer)
	if err != nil {
		return stake, err
	}
	if tokens.Sign() == 0 {
		return stake, refusal(fmt.Sprintf("%s has no stake left (DisputeManagerZeroTokens)", c.Indexer))
	}
	return graph.WeiFromBig(tokens), nil
}

func (e *examination) tryConflicts(ctx context.Context, manager *contract, filings []filing) error {
	for _, f := range filings {
		if f.witness == nil {
			continue
		}
		conflicting, err := view[bool](ctx, manager, "areConflictingAttestations", f.accused.signed(), f.witness.signed())
		if err != nil {
			return err
		}
		if pair := f.accused.name + " and " + f.witness.name; conflicting {
			e.Report.Pass("contract", pair+" conflict")
		} else {
			e.doom("contract", pair+" do not conflict (DisputeManagerNonConflictingAttestations)", "do not file it: the call would revert")
		}
	}
	return nil
}
