package devnet

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/tap"
)

func TestReceiptChecks(t *testing.T) {
	const price, ok, bad = 40_000_000_000_000, http.StatusOK, http.StatusBadRequest // Query has two root fields
	value := func(wei uint64) func(*tap.Receipt) { return func(r *tap.Receipt) { r.Value = graph.NewWei(wei) } }
	shift := func(d time.Duration) func(*tap.Receipt) { return func(r *tap.Receipt) { r.TimestampNs += uint64(d) } }
	cases := []struct {
		fault    Fault
		edit     func(*tap.Receipt)
		status   int
		fragment string
	}{
		{FaultNone, value(price), ok, "attestation"},
		{FaultNone, value(1e15 - 1), ok, "attestation"},
		{FaultNone, shift(time.Minute - 1), ok, "attestation"},
		{FaultNoEscrow, value(price), http.StatusPaymentRequired, "No sender found for signer"},
		{FaultNone, func(r *tap.Receipt) { r.Collection[0] = 1 }, bad, "first 12 bytes must be zero, got non-zero prefix"},
		{FaultNone, func(r *tap.Receipt) { r.Collection[31]++ }, bad, "is not eligible for this indexer"},
		{FaultNoBalance, value(price), bad, "does not have a sufficient balance"},
		{FaultNone, shift(time.Minute), bad, "is outside of current system time"},
		{FaultDenied, shift(-time.Minute), bad, "is outside of current system time"},
		{FaultDenied, value(0), bad, "Received a receipt from a denylisted sender:"},
		{FaultNone, value(1e15), bad, "is higher than the limit set by the user"},
		{FaultNone, value(price - 1), bad, "minimum value. Expected value: 40000000000000. Received value: 39999999999999."},
		{FaultNone, func(r *tap.Receipt) { r.ServiceProvider[0]++ }, bad, "Invalid service_provider: receipt is not addressed to this indexer"},
		{FaultNone, func(r *tap.Receipt) { r.Payer[0]++ }, bad, "Invalid payer: receipt claims payer"},
		{FaultNone, func(r *tap.Receipt) { r.DataService[0]++ }, bad, "performing check: Invalid data_service:"},
		{FaultNoStorage, value(price), http.StatusInternalServerError, "Error from adapter."},
	}
	onFakeTime(t, one(IndexerSpec{CostModel: flatPrice("0.00002")}), func(t *testing.T, h *harness, i *Indexer) {
		var sum graph.Wei
		for index, c := range cases {
			receipt := h.receipt(i, h.Deployment())
			c.edit(&receipt)
			i.SetFault(c.fault)
			wantReply(t, h.pay(i, receipt, Query), c.status, c.fragment)
			seen := i.Receipts()[index]
			want(t, "logged", seen.Receipt, receipt)
			want(t, "accepted", seen.Accepted, c.status == ok)
			sum = sum.Add(receipt.Value)
		}
		count, wei := i.Totals()
		want(t, "count", count, len(cases))
		want(t, "wei", wei, sum)
		accepted, _ := i.AcceptedTotals()
		want(t, "accepted", accepted, 3)
	})
}

func TestRequestChecks(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		url, body, receipt := queryURL(i.URL(), h.Deployment()), request(Query), h.receipt(i, h.Deployment())
		header := h.sign(receipt)
		unsigned, _ := (&tap.SignedReceipt{Receipt: receipt}).Header()
		wantReply(t, h.post(url, body, "tap-receipt", unsigned), http.StatusBadRequest, "Issues with provided receipt:")
		wantReply(t, h.post(url+"x", body, "tap-receipt", header), http.StatusInternalServerError, "Could not find deployment id")
		wantReply(t, h.post(url, `{"Query":"{a}"}`, "tap-receipt", header), http.StatusBadGateway, "query")
		wantReply(t, h.post(url, body+strings.Repeat(" ", maxQueryBytes+1-len(body)), "tap-receipt", header), http.StatusBadGateway, "limit")
		wantReply(t, h.post(url, body, "tap-receipt", "junk"), http.StatusPaymentRequired, "No Tap receipt was found")
		wantReply(t, h.post(url, body, "Authorization", "Bearer wrong"), http.StatusPaymentRequired, "No Tap receipt was found")
		wantReply(t, h.post(queryURL(i.URL(), graph.DeploymentID{1}), body, "tap-receipt", header), http.StatusOK, `does not exist\"}]}","attestation":null`)

		free := h.post(i.URL()+"subgraphs/id/"+graph.Hash(h.Deployment()).String(), body, "Authorization", "Bearer "+i.Token())
		want(t, "a free query is attested", h.attested(free, i.Allocation(h.Deployment()), h.Deployment()), true)
		want(t, "content type", free.header.Get("Content-Type"), "")
		want(t, "graph-node's own answer", h.post(queryURL(i.GraphNodeURL(), h.Deployment()), body).body, free.GraphQLResponse)

		h.signer = h.forger
		wantReply(t, h.ask(i, Query), http.StatusPaymentRequired, "No sender found for signer")
	})
}

func TestChangesAreEnforcedAtOnceUnlessThereIsGrace(t *testing.T) {
	options := Options{Indexers: []IndexerSpec{{}, {GracePeriods: true}}}
	onFakeTime(t, options, func(t *testing.T, h *harness, strict *Indexer) {
		lenient := h.Indexers()[1]
		old := map[*Indexer]tap.CollectionID{}
		onOld := func(i *Indexer) reply {
			receipt := h.receipt(i, h.Deployment())
			receipt.Collection = old[i]
			return h.pay(i, receipt, Query)
		}
		for _, i := range h.Indexers() {
			old[i] = h.receipt(i, h.Deployment()).Collection
			i.Reallocate()
			i.SetCostModel("query { swaps } => 0.0009; default => 0.00001;")
		}
		wantReply(t, onOld(strict), http.StatusBadRequest, "is not eligible")
		wantReply(t, h.ask(strict, Query), http.StatusOK, "GRT")
		wantReply(t, h.ask(strict, "{swaps{id}}"), http.StatusBadRequest, "Expected value: 900000000000000.")
		wantReply(t, onOld(lenient), http.StatusOK, "GRT")
		wantReply(t, h.ask(lenient, "{swaps{id}}"), http.StatusOK, "swaps")
		time.Sleep(time.Hour)
		wantReply(t, onOld(lenient), http.StatusBadRequest, "is not eligible")
		wantReply(t, h.ask(lenient, "{swaps{id}}"), http.StatusBadRequest, "minimum value")
		redeemed := strict.Allocation(h.Deployment())
		strict.MarkRedeemed(redeemed)
		wantReply(t, h.ask(strict, Query), http.StatusBadRequest, "Closing RAV already redeemed for collection "+redeemed.String()+" of payer")
	})
}

func TestTheReceiptLogIsBoundedAndTotalsAreExact(t *testing.T) {
	options := one(IndexerSpec{})
	options.Topology = Topology{Subgraphs: 1, Deployments: 1, Pairs: 1, Indexers: 1}
	onFakeTime(t, options, func(t *testing.T, h *harness, _ *Indexer) {
		i := h.FillerIndexers()[0]
		d := h.registry.deploymentsOf(i)[0].id
		send := func(from, to uint64) {
			for nonce := from; nonce < to; nonce++ {
				receipt := h.receipt(i, d)
				receipt.Nonce = nonce
				h.post(queryURL(i.URL(), d), request(Query), "tap-receipt", h.sign(receipt))
			}
		}
		send(0, 70)
		count, _ := i.Totals()
		want(t, "count", count, 70)
		want(t, "oldest kept", i.Receipts()[0].Nonce, 70-fillerReceiptLogSize)
		taken, missed := i.TakeAccepted()
		want(t, "taken and missed", [2]int{len(taken), missed}, [2]int{fillerReceiptLogSize, 70 - fillerReceiptLogSize})

		send(70, 72)
		i.SetFault(FaultDenied)
		send(72, 73)
		taken, missed = i.TakeAccepted()
		if len(taken) != 2 || missed != 0 || taken[0].Nonce != 70 || taken[1].Nonce != 71 {
			t.Errorf("took %v and missed %d, want nonces 70 and 71", taken, missed)
		}
	})
}
