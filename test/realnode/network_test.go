package realnode

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/porttest"
)

const (
	// trustedPath is where the network subgraph answers in indexer-service's envelope.
	trustedPath = "/trusted"

	wholeGRT = "000000000000000000"
	someHash = "0x6666666666666666666666666666666666666666666666666666666666666666"
)

type object = map[string]any

// parties are the addresses that a receipt names, besides the indexer's.
type parties struct{ payer, collector, dataService string }

// network stands in for the network subgraph, with one indexer and one payer. It
// answers every query with all the fields that the gateway and indexer-rs ask for.
type network struct {
	parties
	url         string
	indexerHost string
	escrow      escrowEntities

	mu          sync.Mutex
	allocations []*allocation
}

type allocation struct {
	id                  graph.AllocationID
	deployment          graph.DeploymentID
	epoch               byte
	createdAt, closedAt int64
}

// escrowEntities returns the payer's accounts, and the collections from them.
type escrowEntities func() (accounts, redemptions []object)

// request is a query, with the variables by which indexer-rs filters.
type request struct {
	Query     string
	Variables struct {
		ClosedSince *int64   `json:"closedAtThreshold"`
		Closed      []string `json:"allocation_ids"`
		Redeemed    []string `json:"allocationIds"`
	}
}

func startNetwork(t *testing.T, p parties, escrow escrowEntities) *network {
	n := &network{parties: p, indexerHost: loopback(porttest.Reserve(t)), escrow: escrow}
	server := httptest.NewServer(n)
	t.Cleanup(server.Close)
	n.url = server.URL
	return n
}

// fixedEscrow is 100 GRT, which the local network's signer may promise.
func fixedEscrow(t *testing.T) escrowEntities {
	signer, err := graph.ParseSigningKey(devnet.SignerKey)
	if err != nil {
		t.Fatal(err)
	}
	return func() (accounts, redemptions []object) {
		return []object{escrowAccount(payer, "100"+wholeGRT, "0", []object{{"id": signer.Address()}})}, nil
	}
}

func escrowAccount(payer, balance, thawing string, signers []object) object {
	return object{"id": "0x01", "balance": balance, "totalAmountThawing": thawing, "payer": object{"id": payer, "signers": signers}}
}

func (n *network) allocate(t *testing.T, deployment graph.DeploymentID, epoch byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.allocations = append(n.allocations, &allocation{allocationOf(t, deployment, epoch), deployment, epoch, time.Now().Unix(), 0})
	slices.SortFunc(n.allocations, func(a, b *allocation) int { return cmp.Compare(a.id.String(), b.id.String()) })
}

func (n *network) close(id graph.AllocationID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, a := range n.allocations {
		if a.id == id {
			a.closedAt = time.Now().Unix()
		}
	}
}

func (n *network) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var asked request
	if err := json.NewDecoder(r.Body).Decode(&asked); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	meta := object{"block": object{"number": 1, "hash": someHash, "timestamp": time.Now().Unix()}}
	data := object{"_meta": meta, "meta": meta, "graphNetwork": object{"disputeManager": disputeManager}}
	data["subgraphs"], data["allocations"] = n.topology(asked)
	if strings.Contains(asked.Query, "paymentsEscrow") {
		accounts, redemptions := n.escrow()
		redemptions = slices.DeleteFunc(redemptions, func(row object) bool { return !names(asked.Variables.Redeemed, row["allocationId"]) })
		data["paymentsEscrowAccounts"], data["paymentsEscrowTransactions"] = append([]object{}, accounts...), append([]object{}, redemptions...)
	}
	body, _ := json.Marshal(object{"data": data})
	if r.URL.Path == trustedPath {
		body, _ = json.Marshal(object{"graphQLResponse": string(body)})
	}
	_, _ = w.Write(body)
}

func (n *network) topology(asked request) (subgraphs, allocations []object) {
	n.mu.Lock()
	defer n.mu.Unlock()
	allocations = []object{}
	published := map[graph.DeploymentID]bool{}
	for _, a := range n.allocations {
		id := a.deployment
		deployment := object{"id": graph.Hash(id), "ipfsHash": id, "deniedAt": 0, "manifest": object{"network": "devnet", "startBlock": fmt.Sprint(StartBlock)}}
		if !published[id] {
			published[id] = true
			subgraphs = append(subgraphs, object{"id": graph.SubgraphID(id), "versions": []object{{"version": 0, "subgraphDeployment": deployment}}})
		}
		row := object{
			"id": a.id, "status": "Active", "isLegacy": false, "allocatedTokens": "10000" + wholeGRT, "subgraphDeployment": deployment,
			"createdAt": a.createdAt, "createdAtEpoch": a.epoch, "createdAtBlockHash": someHash,
			"indexer": object{"id": indexerAddress, "url": "http://" + n.indexerHost + "/", "stakedTokens": "1000000" + wholeGRT},
		}
		if a.closedAt != 0 {
			row["status"], row["closedAtEpoch"] = "Closed", a.epoch+1
		}
		if asked.selects(a) {
			allocations = append(allocations, row)
		}
	}
	return subgraphs, allocations
}

func (r request) selects(a *allocation) bool {
	open := a.closedAt == 0
	switch {
	case r.Variables.ClosedSince != nil:
		return open || a.closedAt >= *r.Variables.ClosedSince
	case r.Variables.Closed != nil:
		return !open && names(r.Variables.Closed, a.id)
	case strings.Contains(r.Query, "id_in:"):
		return strings.Contains(r.Query, a.id.String())
	}
	return open
}

// names reports whether a list has an id, with or without its 0x.
func names(list []string, id any) bool {
	return slices.ContainsFunc(list, func(item string) bool { return "0x"+strings.TrimPrefix(item, "0x") == fmt.Sprint(id) })
}
