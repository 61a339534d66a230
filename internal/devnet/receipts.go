package devnet

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/agora"
	"graphgateway/internal/devnet/gql"
	"graphgateway/tap"
)

const (
	receiptLogSize = 10_000

	maxReceiptWei   = 1e15
	maxClockSkew    = time.Minute
	allocationGrace = time.Hour
	priceGrace      = time.Minute
)

// SeenReceipt is a receipt that reached an indexer.
type SeenReceipt struct {
	tap.SignedReceipt
	Digest   graph.Hash
	Accepted bool
}

// Receipts returns the last 10,000 receipts that it saw, oldest first. Each is
// there before its query is answered.
func (i *Indexer) Receipts() []SeenReceipt {
	i.log.mu.Lock()
	defer i.log.mu.Unlock()
	return slices.Concat(i.log.ring[i.log.oldest:], i.log.ring[:i.log.oldest])
}

// Totals counts every receipt that it ever saw, refused ones too.
func (i *Indexer) Totals() (count int, wei graph.Wei) {
	i.log.mu.Lock()
	defer i.log.mu.Unlock()
	return i.log.seen.count, i.log.seen.wei
}

// AcceptedTotals counts every receipt that it ever accepted.
func (i *Indexer) AcceptedTotals() (count int, wei graph.Wei) {
	i.log.mu.Lock()
	defer i.log.mu.Unlock()
	return i.log.accepted.count, i.log.accepted.wei
}

// TakeAccepted returns the accepted receipts that no earlier call returned,
// oldest first, and counts those that left the log before they were taken.
func (i *Indexer) TakeAccepted() (receipts []tap.SignedReceipt, missed int) {
	l := &i.log
	l.mu.Lock()
	defer l.mu.Unlock()
	due := l.accepted.count - l.taken
	l.taken = l.accepted.count
	for age := len(l.ring) - 1; age >= 0 && len(receipts) < due; age-- {
		if seen := &l.ring[(l.oldest+age)%len(l.ring)]; seen.Accepted {
			receipts = append(receipts, seen.SignedReceipt)
		}
	}
	slices.Reverse(receipts)
	return receipts, due - len(receipts)
}

type receiptLog struct {
	limit int

	mu             sync.Mutex
	ring           []SeenReceipt
	oldest         int
	seen, accepted total
	taken          int
}

type total struct {
	count int
	wei   graph.Wei
}

func (t *total) add(value graph.Wei) { t.count, t.wei = t.count+1, t.wei.Add(value) }

func (l *receiptLog) add(receipt *SeenReceipt) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seen.add(receipt.Value)
	if receipt.Accepted {
		l.accepted.add(receipt.Value)
	}
	if len(l.ring) < l.limit {
		l.ring = append(l.ring, *receipt)
		return
	}
	l.ring[l.oldest] = *receipt
	l.oldest = (l.oldest + 1) % l.limit
}

func noReceipt() *refusal {
	return &refusal{http.StatusPaymentRequired, "No Tap receipt was found in the request"}
}

func failedCheck(format string, args ...any) *refusal {
	const prefix = "Issues with provided receipt: Receipt error: Issue encountered while performing check: "
	return &refusal{http.StatusBadRequest, prefix + fmt.Sprintf(format, args...)}
}

func (i *Indexer) checkSigner(receipt *SeenReceipt, s condition) *refusal {
	signer, err := receipt.Signature.Recover(receipt.Digest)
	if err != nil {
		return &refusal{http.StatusBadRequest, "Issues with provided receipt: " + err.Error()}
	}
	if signer != i.network.contracts.Signer || s.has(FaultNoEscrow) {
		return &refusal{http.StatusPaymentRequired, "There was an error while accessing escrow account: No sender found for signer " + signer.String()}
	}
	return nil
}

// checkAllocation returns the allocation that will attest. Like a real indexer
// it does not compare that allocation's deployment with the URL's.
func (i *Indexer) checkAllocation(receipt *tap.Receipt) (*allocation, *refusal) {
	id, ok := receipt.Collection.Allocation()
	if !ok {
		return nil, failedCheck("Invalid collection_id: first 12 bytes must be zero, got non-zero prefix")
	}
	var grace time.Duration
	if i.spec.GracePeriods {
		grace = allocationGrace
	}
	switch a, redeemed := i.network.registry.eligible(i, id, grace); {
	case a == nil:
		return nil, failedCheck("Receipt allocation ID `%s` is not eligible for this indexer", id)
	case redeemed:
		return nil, failedCheck("Closing RAV already redeemed for collection %s of payer %s", id, i.network.contracts.Payer)
	default:
		return a, nil
	}
}

// checkTerms makes the remaining checks, in a real indexer's order.
func (i *Indexer) checkTerms(receipt *tap.Receipt, request gql.Request, s condition) *refusal {
	contracts, minimum := &i.network.contracts, i.minimumFee(request, s)
	payer := contracts.Payer
	if s.has(FaultWrongPayer) {
		payer = deriveAddress("another payer")
	}
	switch {
	case s.has(FaultNoBalance):
		return failedCheck("Receipt sender `%s` does not have a sufficient balance", contracts.Payer)
	case s.has(FaultClockSkew) || time.Since(time.Unix(0, int64(receipt.TimestampNs))).Abs() >= maxClockSkew:
		return failedCheck("Receipt timestamp `%d` is outside of current system time +/- timestamp_error_tolerance", receipt.TimestampNs/1e9)
	case s.has(FaultDenied):
		return failedCheck("Received a receipt from a denylisted sender: %s", contracts.Payer)
	case s.has(FaultValueLimit) || receipt.Value.Cmp(graph.NewWei(maxReceiptWei)) >= 0:
		return failedCheck("Receipt value `%s` is higher than the limit set by the user", receipt.Value)
	case receipt.Value.Cmp(minimum) < 0:
		return failedCheck("Query receipt does not have the minimum value. Expected value: %s. Received value: %s.", minimum, receipt.Value)
	case receipt.ServiceProvider != i.id:
		return failedCheck("Invalid service_provider: receipt is not addressed to this indexer")
	case receipt.Payer != payer:
		return failedCheck("Invalid payer: receipt claims payer %s but signer is authorized for %s", receipt.Payer, payer)
	case s.has(FaultWrongDataService) || receipt.DataService != contracts.SubgraphService:
		return failedCheck("Invalid data_service: %x is not allowed for this indexer", receipt.DataService[:])
	case s.has(FaultNoStorage):
		return &refusal{http.StatusInternalServerError, "Issues with provided receipt: Error from adapter."}
	default:
		return nil
	}
}

func (i *Indexer) minimumFee(request gql.Request, s condition) graph.Wei {
	fee := s.prices.model.MinimumFee(agora.NewQuery(request.Query, request.Variables))
	if i.spec.GracePeriods && time.Since(s.prices.since) < priceGrace {
		return fee.Min(graph.NewWei(1))
	}
	return fee
}
