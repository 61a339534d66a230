package devnet

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestTamperingIsMarkedAndOnlyAWrongPOIVerifies(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		for _, c := range []struct {
			fault            Fault
			signed, verifies bool
		}{{FaultForged, true, false}, {FaultAltered, true, false}, {FaultNoAttestation, false, false}, {FaultWrongPOI, true, true}, {FaultNone, true, true}} {
			i.SetFault(c.fault)
			r := h.ask(i, Query)
			want(t, string(c.fault)+": signed, verifies, tampered",
				[...]bool{r.Attestation != nil, h.attested(r, i.Allocation(h.Deployment()), h.Deployment()), inspect(t, r.GraphQLResponse).Tampered},
				[...]bool{c.signed, c.verifies, c.fault != FaultNone})
		}
	})
}

func TestADroppedRowShowsOnlyInTheData(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		probe := request(fmt.Sprintf(`{indexingStatuses {health synced} publicProofsOfIndexing(requests: [{deployment: "%s", blockNumber: "2000"}]) {proofOfIndexing}}`, h.Deployment()))
		healthy := h.post(i.URL()+"status", probe).body
		want(t, "the true answer lacks a row", LacksRow([]byte(h.ask(i, Query).GraphQLResponse)), false)

		i.SetFault(FaultDropsRow)
		r := h.ask(i, Query)
		want(t, "lacks a row, verifies, marked",
			[...]bool{LacksRow([]byte(r.GraphQLResponse)), h.attested(r, i.Allocation(h.Deployment()), h.Deployment()), inspect(t, r.GraphQLResponse).Tampered},
			[...]bool{true, true, false})
		want(t, "status", h.post(i.URL()+"status", probe).body, healthy)
		want(t, "an old block, from its graph-node", h.post(queryURL(i.GraphNodeURL(), h.Deployment()), request(`{
			tokens(first: 3, block: {number: 1010}) {symbol}
			old: swaps(first: 2, block: {number: 1010}) {blockNumber}
			new: swaps(first: 2, orderBy: timestamp, orderDirection: desc, block: {number: 1010}) {blockNumber}}`)).body,
			`{"data":{"tokens":[{"symbol":"GRT"},{"symbol":"USDC"},{"symbol":"WBTC"}],`+
				`"old":[{"blockNumber":"1000"},{"blockNumber":"1002"}],"new":[{"blockNumber":"1010"},{"blockNumber":"1008"}]}}`)
		wantReply(t, h.ask(i, `{swaps {tokenIn {id}}}`), http.StatusOK, "Null value resolved for non-null field `tokenIn`")
	})
}

func TestWhatEachFaultClaimsAndServes(t *testing.T) {
	const day = 86_400
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		for _, c := range []struct {
			fault                Fault
			status, header, data int // blocks ahead of the head
			health               string
		}{
			{FaultNone, 0, 0, 0, `"healthy","paused":false`},
			{FaultStale, -day, -day, -day, `"healthy"`},
			{FaultStaleAnswers, 0, -day, -day, `"healthy"`},
			{FaultFalseHead, FalseHeadLead, FalseHeadLead, 0, `"healthy"`},
			{FaultFailed, -5, -5, -5, `"failed"`},
			{FaultPaused, -5, -5, -5, `"paused":true`},
		} {
			i.SetFault(c.fault)
			time.Sleep(5 * time.Second)
			head := int(h.Head().Number)
			status := h.post(i.URL()+"status", request(`{indexingStatuses {health paused chains {... on EthereumIndexingStatus {latestBlock {number}}}}}`))
			wantReply(t, status, http.StatusOK, fmt.Sprintf(`"number":"%d"`, head+c.status))
			wantReply(t, status, http.StatusOK, c.health)
			r := h.ask(i, Query)
			indexed := h.Block(uint64(head + c.header))
			want(t, string(c.fault)+" header", r.header.Get("graph-indexed"),
				fmt.Sprintf(`{"hash":"%s","number":%d,"timestamp":%d}`, indexed.Hash, indexed.Number, min(indexed.Time.Unix(), time.Now().Unix())))
			want(t, string(c.fault)+" data", int(inspect(t, r.GraphQLResponse).Block), head+c.data)
		}
	})
}

func TestFailuresAfterTheReceiptIsTaken(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		i.SetFault(Fault5xx)
		wantReply(t, h.ask(i, Query), http.StatusBadGateway, "")
		i.SetFault(FaultJunk)
		wantReply(t, h.ask(i, Query), http.StatusOK, "<html>")
		i.SetFault(FaultStoreError)
		wantReply(t, h.ask(i, Query), http.StatusOK, `Store error: database unavailable\"}]}","attestation":null`)

		i.SetFault(FaultHang)
		answered := make(chan reply, 1)
		go func() { answered <- h.ask(i, Query) }()
		time.Sleep(time.Hour)
		accepted, _ := i.AcceptedTotals()
		want(t, "accepted and answered", [2]int{accepted, len(answered)}, [2]int{4, 0})
		wantReply(t, h.send(http.MethodGet, i.URL()+"version", ""), http.StatusOK, "2.2.1")
		i.SetFault(FaultNone)
		wantReply(t, <-answered, http.StatusOK, "GRT")

		i.SetFault(FaultFrozen)
		go func() { answered <- h.post(i.URL()+"status", request("{version{version}}")) }()
		synctest.Wait()
		h.Close()
		want(t, "a frozen probe ends with the network, unanswered", (<-answered).err != nil, true)
	})
}

func TestLatencyIsSeededAndHasATail(t *testing.T) {
	measure := func(seed uint64, jitter Jitter, fault Fault) (took []time.Duration) {
		options := one(IndexerSpec{Jitter: jitter})
		options.Seed = seed
		onFakeTime(t, options, func(_ *testing.T, h *harness, i *Indexer) {
			i.SetLatency(time.Second)
			i.SetFault(fault)
			for range 30 {
				began := time.Now()
				h.post(queryURL(i.GraphNodeURL(), h.Deployment()), request(Query))
				took = append(took, time.Since(began))
			}
		})
		return took
	}
	want(t, "without jitter", slices.Max(measure(1, Jitter{}, FaultNone)), time.Second)
	want(t, "slow", slices.Min(measure(1, Jitter{}, FaultSlow)), time.Second+SlowDelay)
	jitter := Jitter{Spread: 0.1, TailChance: 0.2, TailFactor: 10}
	took := measure(1, jitter, FaultNone)
	want(t, "same seed", slices.Equal(took, measure(1, jitter, FaultNone)), true)
	want(t, "another seed", slices.Equal(took, measure(2, jitter, FaultNone)), false)
	if slices.Sort(took); took[0] < 900*time.Millisecond || took[15] > 1100*time.Millisecond || took[29] < 9*time.Second {
		t.Errorf("latencies %v", took)
	}
}

func TestANewVersionIsBehindUntilItSyncs(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		old, next := h.Deployment(), h.PublishVersion()
		behind := func() uint64 {
			return h.Head().Number - inspect(t, h.post(queryURL(i.GraphNodeURL(), next), request(Query)).body).Block
		}
		want(t, "blocks behind", behind(), 7*86_400)
		want(t, "current", h.Deployment(), old)
		h.FinishSync()
		want(t, "blocks behind", behind(), 0)
		want(t, "current", h.Deployment(), next)
		i.SetLag(time.Minute)
		want(t, "blocks behind", behind(), 60)
	})
}
