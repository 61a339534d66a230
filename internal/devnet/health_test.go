package devnet

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestHealthOfADeployment(t *testing.T) {
	const (
		status = `{indexingStatuses(subgraphs: ["%s"]) {health fatalError {deterministic} chains {chainHeadBlock {number} latestBlock {number}}}}`
		data   = `"data":{"tokens":[{"symbol":"GRT"}]}`
		failed = `"errors":[{"message":"indexing_error"}]`
	)
	for _, c := range []struct {
		fault         Fault
		health, fatal string
		head, latest  int // blocks since the onset
		errors        bool
	}{
		{FaultStuckChain, "healthy", "null", 0, 0, false},
		{FaultPassingError, "failed", `{"deterministic":false}`, 5, 5, false},
		{FaultNonFatal, "unhealthy", "null", 5, 5, true},
		{FaultFailed, "failed", `{"deterministic":true}`, 5, 0, true},
	} {
		t.Run(string(c.fault), func(t *testing.T) {
			onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
				d, other := h.Deployment(), h.AddUnpublished()
				i.SetFaultOn(d, c.fault)
				time.Sleep(5 * time.Second)
				for _, url := range []string{i.URL() + "status", i.GraphNodeStatusURL()} {
					wantReply(t, h.post(url, request(fmt.Sprintf(status, d))), http.StatusOK,
						fmt.Sprintf(`"health":"%s","fatalError":%s,"chains":[{"chainHeadBlock":{"number":"%d"},"latestBlock":{"number":"%d"}}]`,
							c.health, c.fatal, originBlock+c.head, originBlock+c.latest))
				}
				want(t, "another deployment", i.Latest(other), h.Head())
				want(t, "_meta", h.askNode(i, d, `{_meta {block {number timestamp} hasIndexingErrors}}`).body,
					fmt.Sprintf(`{"data":{"_meta":{"block":{"number":%d,"timestamp":%d},"hasIndexingErrors":%t}}}`, originBlock+c.latest, i.Latest(d).Time.Unix(), c.errors))
				denied, allowed := data, data
				if c.errors {
					denied, allowed = failed, data+","+failed
				}
				for arguments, body := range map[string]string{"": denied, "subgraphError: allow": allowed, "block: {number: 999999}": data} {
					r := h.ask(i, `{tokens(first: 1 `+arguments+`) {symbol}}`)
					want(t, arguments, r.GraphQLResponse, "{"+body+"}")
					want(t, arguments+" attested", r.Attestation != nil, body == data)
				}
				i.SetFaultOn(d, FaultNone)
				want(t, "mended", i.Latest(d), h.Head())
			})
		})
	}
}

func TestFaultsOfStatusAndDatabase(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		status := func() reply { return h.post(i.URL()+"status", request(`{indexingStatuses {health}}`)) }
		began := time.Now()
		i.SetFault(FaultSlowStatus)
		wantReply(t, status(), http.StatusOK, "healthy")
		wantReply(t, h.ask(i, Query), http.StatusOK, "GRT")
		want(t, "took", time.Since(began), SlowStatusDelay)
		i.SetFault(FaultNoStatus)
		wantReply(t, status(), http.StatusBadGateway, "")
		wantReply(t, h.ask(i, Query), http.StatusOK, "GRT")
		i.SetFault(FaultNoDatabase)
		wantReply(t, status(), http.StatusOK, "Store error: database unavailable")
		wantReply(t, h.askNode(i, h.Deployment(), Query), http.StatusOK, "Store error: database unavailable")
	})
}

func TestRefusalsByFault(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		d, other := h.Deployment(), h.AddUnpublished()
		for fault, fragment := range map[Fault]string{
			FaultWrongPayer: "Invalid payer", FaultWrongDataService: "Invalid data_service",
			FaultClockSkew: "is outside of current system time", FaultValueLimit: "higher than the limit", FaultBadRequest: "Bad Request",
		} {
			i.SetFaultOn(d, fault)
			wantReply(t, h.ask(i, Query), http.StatusBadRequest, fragment)
			wantReply(t, h.post(queryURL(i.URL(), other), request(Query), "tap-receipt", h.sign(h.receipt(i, other))), http.StatusOK, "GRT")
		}
		i.SetFaultOn(d, FaultRateLimited)
		for _, r := range []reply{h.ask(i, Query), h.askNode(i, d, Query)} {
			wantReply(t, r, http.StatusTooManyRequests, "")
			want(t, "Retry-After", r.header.Get("Retry-After"), "60")
		}
	})
}

func TestFaultsThatLastForSomeQueries(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		i.DropQueries(2)
		i.ReorgDuringQueries(2)
		want(t, "dropped", h.ask(i, Query).err != nil && h.askNode(i, h.Deployment(), Query).err != nil, true)
		want(t, "receipts", len(i.Receipts()), 0)
		wantReply(t, h.ask(i, Query), http.StatusOK, `reorganized while executing the query\"}]}","attestation":null`)
		wantReply(t, h.askNode(i, h.Deployment(), Query), http.StatusOK, "reorganized")
		wantReply(t, h.ask(i, Query), http.StatusOK, "GRT")
	})
}

func TestAnIndexersOwnSettings(t *testing.T) {
	options := Options{Indexers: []IndexerSpec{{NoTimestamps: true, MaxFirst: 2000, Chunked: true, History: 10}, {}}}
	onFakeTime(t, options, func(t *testing.T, h *harness, odd *Indexer) {
		const query = `{_meta {block {timestamp}} tokens(first: 2000) {id}}`
		r, usual := h.ask(odd, query), h.ask(h.Indexers()[1], query)
		wantReply(t, r, http.StatusOK, `timestamp\":null`)
		want(t, "header", strings.HasSuffix(r.header.Get("graph-indexed"), `"timestamp":null}`), true)
		wantReply(t, usual, http.StatusOK, "between 0 and 1000")
		want(t, "lengths", [...]bool{r.header.Get("Content-Length") != "", usual.header.Get("Content-Length") != ""}, [...]bool{false, true})
		want(t, "earliest", odd.Earliest(h.Deployment()), h.Block(originBlock-10))
	})
}

func TestAnUnstartedDeploymentHasNoBlock(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		i.SetFault(FaultUnstarted)
		wantReply(t, h.ask(i, Query), http.StatusOK, "has not started syncing yet")
		wantReply(t, h.post(i.URL()+"status", request(`{indexingStatuses {chains {latestBlock {number}}}}`)), http.StatusOK, `"latestBlock":null`)
		want(t, "latest", i.Latest(h.Deployment()).Number, 0)
	})
}
