package aggregator

import (
	"context"
	"runtime"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"graphgateway/graph"
	"graphgateway/tap"
)

// batch is a request, whichever protocol brought it.
type batch struct {
	receipts []tap.SignedReceipt
	previous *tap.SignedRAV // nil for a collection's first RAV
}

// aggregate makes every check, the cheap ones first, and signs the sum.
func (s *Server) aggregate(ctx context.Context, b batch) (tap.SignedRAV, error) {
	rav, err := s.sum(b)
	if err != nil {
		return tap.SignedRAV{}, err
	}
	if b.previous != nil {
		if err := s.checkSigner(b.previous.Signature, b.previous.Digest(s.domain)); err != nil {
			return tap.SignedRAV{}, refuse(failedCheck, "the previous RAV: %v", err)
		}
	}
	if err := s.verify(ctx, b.receipts); err != nil {
		return tap.SignedRAV{}, err
	}
	return rav.Sign(s.domain, s.options.Key)
}

// sum returns the RAV that the batch makes if its signatures are good.
func (s *Server) sum(b batch) (tap.RAV, error) {
	if len(b.receipts) == 0 {
		return tap.RAV{}, refuse(failedCheck, "there are no receipts")
	}
	first := &b.receipts[0]
	rav := tap.RAV{Collection: first.Collection, ServiceProvider: first.ServiceProvider, Payer: s.options.Payer, DataService: s.options.DataService}
	if p := b.previous; p != nil {
		if err := checkParties(&rav, p.Collection, p.Payer, p.DataService, p.ServiceProvider); err != nil {
			return rav, refuse(failedCheck, "the previous RAV: %v", err)
		}
		rav.Value = p.Value
	}
	for i := range b.receipts {
		r := &b.receipts[i]
		if err := checkParties(&rav, r.Collection, r.Payer, r.DataService, r.ServiceProvider); err != nil {
			return rav, refuse(failedCheck, "receipt %d: %v", i, err)
		}
		if b.previous != nil && r.TimestampNs <= b.previous.TimestampNs {
			return rav, refuse(failedCheck, "receipt %d: its timestamp %d is not after the previous RAV's, %d", i, r.TimestampNs, b.previous.TimestampNs)
		}
		rav.TimestampNs, rav.Value = max(rav.TimestampNs, r.TimestampNs), rav.Value.Add(r.Value)
	}
	if _, _, ok := rav.Value.Uint128(); !ok {
		return rav, refuse(failedCheck, "the sum does not fit 128 bits")
	}
	return rav, nil
}

func checkParties(want *tap.RAV, collection tap.CollectionID, payer, dataService graph.Address, provider graph.IndexerID) error {
	switch {
	case payer != want.Payer:
		return refuse(failedCheck, "its payer is %s, but this aggregator signs for %s", payer, want.Payer)
	case dataService != want.DataService:
		return refuse(failedCheck, "its data service is %s, but this aggregator signs for %s", dataService, want.DataService)
	case collection != want.Collection:
		return refuse(failedCheck, "its collection is not the first receipt's")
	case provider != want.ServiceProvider:
		return refuse(failedCheck, "its service provider is not the first receipt's")
	}
	return nil
}

// verify checks the signatures on all cores, and stops at the first bad one.
func (s *Server) verify(ctx context.Context, receipts []tap.SignedReceipt) error {
	digests := make([]graph.Hash, len(receipts))
	var taken atomic.Int64
	workers, ctx := errgroup.WithContext(ctx)
	for range min(runtime.GOMAXPROCS(0), len(receipts)) {
		workers.Go(func() error {
			for ctx.Err() == nil {
				i := int(taken.Add(1)) - 1
				if i >= len(receipts) {
					return nil
				}
				digests[i] = receipts[i].Digest(s.domain)
				if err := s.checkSigner(receipts[i].Signature, digests[i]); err != nil {
					return refuse(failedCheck, "receipt %d: %v", i, err)
				}
			}
			return ctx.Err()
		})
	}
	if err := workers.Wait(); err != nil {
		return err
	}
	return checkDistinct(digests)
}

func (s *Server) checkSigner(signature graph.Signature, digest graph.Hash) error {
	signer, err := signature.Recover(digest)
	if err == nil && !s.signers[signer] {
		return refuse(failedCheck, "it recovers to %s, which is not an accepted signer on chain %d with collector %s",
			signer, s.options.ChainID, s.options.Collector)
	}
	return err
}

// checkDistinct goes by what was signed: one message can have many signatures.
func checkDistinct(digests []graph.Hash) error {
	seen := make(map[graph.Hash]int, len(digests))
	for i, digest := range digests {
		if first, repeated := seen[digest]; repeated {
			return refuse(failedCheck, "receipt %d is a duplicate of receipt %d", i, first)
		}
		seen[digest] = i
	}
	return nil
}

func (s *Server) tooManyReceipts() error {
	return refuse(tooLarge, "the request has more than %d receipts", s.options.MaxReceipts)
}
