package devnet

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
)

type listedSubgraph struct {
	ID       graph.SubgraphID
	Versions []struct {
		SubgraphDeployment struct {
			IpfsHash           graph.DeploymentID
			IndexerAllocations []struct {
				ID      graph.AllocationID
				Indexer struct {
					ID  graph.IndexerID
					URL string
				}
			}
		}
	}
}

func (h *harness) allSubgraphs(pageSize int) (all []listedSubgraph) {
	const query = `query($n: Int!, $after: String!) {
		subgraphs(first: $n, where: {id_gt: $after, entityVersion: 2, versionCount_gte: 1, active: true}) { id
			versions(orderBy: version, orderDirection: desc) { version subgraphDeployment { ipfsHash manifest { network startBlock }
				indexerAllocations(where: {status: Active}) { id allocatedTokens indexer { id url stakedTokens } } } } } }`
	for after := ""; ; after = all[len(all)-1].ID.String() {
		var page struct {
			Data struct{ Subgraphs []listedSubgraph }
		}
		body := h.askNetwork(fmt.Sprintf(`{"query":%q,"variables":{"n":%d,"after":%q}}`, query, pageSize, after))
		if err := json.Unmarshal([]byte(body), &page); err != nil || page.Data.Subgraphs == nil {
			h.t.Fatalf("page: %.300s: %v", body, err)
		}
		if all = append(all, page.Data.Subgraphs...); len(page.Data.Subgraphs) < pageSize {
			return all
		}
	}
}

func TestFillerIsListedAndAnswersWithValidAttestations(t *testing.T) {
	options := one(IndexerSpec{})
	options.Topology = Topology{Subgraphs: 30, Deployments: 50, Pairs: 40, Indexers: 7}
	onFakeTime(t, options, func(t *testing.T, h *harness, main *Indexer) {
		byID := map[graph.IndexerID]*Indexer{main.ID(): main}
		for _, i := range h.FillerIndexers() {
			byID[i.ID()] = i
		}
		subgraphs, deployments := h.allSubgraphs(7), 0
		pairs := map[graph.AllocationID]bool{}
		for _, s := range subgraphs {
			for _, version := range s.Versions {
				deployments++
				d := version.SubgraphDeployment.IpfsHash
				for _, a := range version.SubgraphDeployment.IndexerAllocations {
					r := h.post(queryURL(a.Indexer.URL, d), request(Query), "tap-receipt", h.sign(h.receipt(byID[a.Indexer.ID], d)))
					want(t, "attested", h.attested(r, a.ID, d), true)
					want(t, "deployment", inspect(t, r.GraphQLResponse).Deployment, d)
					pairs[a.ID] = true
				}
			}
		}
		seen, _ := h.Totals()
		want(t, "subgraphs, deployments, pairs, receipts, queryable",
			[...]int{len(subgraphs), deployments, len(pairs), seen, len(h.FillerSubgraphs())}, [...]int{31, 51, 41, 41, 14})
	})
}

func TestNestedListsArePagedToo(t *testing.T) {
	options := one(IndexerSpec{})
	options.Topology = Topology{Deployments: 1, Pairs: 120, Indexers: 120}
	onFakeTime(t, options, func(t *testing.T, h *harness, _ *Indexer) {
		nested := func(arguments string) string {
			return h.askNetwork(request(`{subgraphDeployments(where: {activeSubgraphCount: 0}) {indexerAllocations` + arguments + ` {id}}}`))
		}
		want(t, "default", strings.Count(nested(""), `"id"`), 100)
		want(t, "most", strings.Count(nested("(first: 1000)"), `"id"`), 120)
		want(t, "skip", strings.Count(nested("(skip: 110)"), `"id"`), 10)
		want(t, "too many", nested("(first: 1001)"), "{\"errors\":[{\"message\":\"The `first` argument must be between 0 and 1000, but is 1001\"}]}")
	})
}

func TestChangesShowAtOnceAndPinnedBlocksKeepThePast(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, i *Indexer) {
		const state = `{allocations(where: {status: Active}, block: %[1]s) {id} subgraphs(block: %[1]s) {versionCount}}`
		var meta struct {
			Data struct {
				M struct{ Block struct{ Hash string } }
			}
		}
		if err := json.Unmarshal([]byte(h.askNetwork(request(`{m: _meta {block {hash}}}`))), &meta); err != nil {
			t.Fatal(err)
		}
		before := h.askNetwork(request(fmt.Sprintf(state, "null")))
		old := i.Allocation(h.Deployment())
		i.Reallocate()
		h.PublishVersion()
		after := h.askNetwork(request(fmt.Sprintf(state, "{number_gte: 0}")))
		if strings.Contains(after, old.String()) || !strings.Contains(after, i.Allocation(h.Deployment()).String()) || !strings.Contains(after, `"versionCount":"2"`) {
			t.Errorf("after the changes: %s", after)
		}
		time.Sleep(time.Minute)
		want(t, "pinned", h.askNetwork(request(fmt.Sprintf(state, `{hash: "`+meta.Data.M.Block.Hash+`"}`))), before)
		want(t, "closed", h.askNetwork(request(`{allocations(where: {status: Closed}) {id}}`)), `{"data":{"allocations":[{"id":"`+old.String()+`"}]}}`)

		unpublished := h.AddUnpublished()
		want(t, "unpublished",
			h.askNetwork(request(`{d: subgraphDeployments(where: {activeSubgraphCount: 0, indexerAllocations_: {status: Active}, ipfsHash_not: "`+h.Deployment().String()+`"}) {ipfsHash versions {id}}}`)),
			`{"data":{"d":[{"ipfsHash":"`+unpublished.String()+`","versions":[]}]}}`)
	})
}

func TestTrustedIndexersSwitchOneByOne(t *testing.T) {
	onFakeTime(t, one(IndexerSpec{}), func(t *testing.T, h *harness, _ *Indexer) {
		first, second := h.TrustedIndexers()[0], h.TrustedIndexers()[1]
		ask := func(of *TrustedIndexer, token string) reply {
			return h.post(of.URL(), request(`{_meta {block {timestamp}}}`), "Authorization", "Bearer "+token)
		}
		wantReply(t, ask(first, second.Token()), http.StatusPaymentRequired, "No Tap receipt")
		first.SetDown(true)
		second.SetLag(time.Hour)
		want(t, "down", ask(first, first.Token()).err != nil, true)
		wantReply(t, ask(second, second.Token()), http.StatusOK, fmt.Sprint(time.Now().Add(-time.Hour).Unix()))
		first.SetDown(false)
		wantReply(t, ask(first, first.Token()), http.StatusOK, fmt.Sprint(time.Now().Unix()))
		want(t, "queries", first.Queries(), 1)
	})
}
