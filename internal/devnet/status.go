package devnet

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vektah/gqlparser/v2/ast"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
)

const statusSchema = `
scalar BigInt
scalar Bytes
enum Health { healthy unhealthy failed }
type Block { hash: Bytes! number: BigInt! }
type EarliestBlock { hash: Bytes! number: BigInt! }
type PartialBlock { hash: Bytes number: BigInt! }
type SubgraphError { message: String! block: Block handler: String deterministic: Boolean! }
interface ChainIndexingStatus {
  network: String! chainHeadBlock: Block earliestBlock: EarliestBlock latestBlock: Block lastHealthyBlock: Block
}
type EthereumIndexingStatus implements ChainIndexingStatus {
  network: String! chainHeadBlock: Block earliestBlock: EarliestBlock latestBlock: Block lastHealthyBlock: Block
}
type SubgraphIndexingStatus {
  subgraph: String! synced: Boolean! health: Health! fatalError: SubgraphError nonFatalErrors: [SubgraphError!]!
  chains: [ChainIndexingStatus!]! node: String paused: Boolean
}
input PublicProofOfIndexingRequest { deployment: String! blockNumber: BigInt! }
type PublicProofOfIndexingResult { deployment: String! block: PartialBlock! proofOfIndexing: Bytes! }
enum Feature { nonFatalErrors grafting fullTextSearch ipfsOnEthereumContracts aggregations declaredEthCalls immutableEntities bytesAsIds }
type SubgraphFeatures {
  apiVersion: String specVersion: String! features: [Feature!]! dataSources: [String!]! handlers: [String!]! network: String
}
type Version { version: String! }
type Query {
  indexingStatuses(subgraphs: [String!]): [SubgraphIndexingStatus!]!
  indexingStatusesForSubgraphName(subgraphName: String!): [SubgraphIndexingStatus!]!
  indexingStatusForCurrentVersion(subgraphName: String!): SubgraphIndexingStatus
  indexingStatusForPendingVersion(subgraphName: String!): SubgraphIndexingStatus
  publicProofsOfIndexing(requests: [PublicProofOfIndexingRequest!]!): [PublicProofOfIndexingResult!]!
  subgraphFeatures(subgraphId: String!): SubgraphFeatures!
  version: Version!
}
`

const (
	maxStatusBytes    = 32768
	maxOldStatusBytes = 4096 // in indexer-service 1.8.1 and 2.0.0
	maxRootFragments  = 10
	maxProofs         = 10

	mappingError = "Mapping aborted at src/swap.ts, line 12: unexpected null"
	passingError = "failed to process trigger: Ethereum node took too long to perform call"
	// allowedStatusFields reach graph-node. Those not in statusSchema fail there.
	allowedStatusFields = "indexingStatuses chains latestBlock earliestBlock publicProofsOfIndexing entityChangesInBlock " +
		"blockData blockHashFromNumber cachedEthereumCalls subgraphFeatures apiVersions version"
)

// POI returns the public proof of indexing that honest indexers give.
func POI(deployment graph.DeploymentID, block uint64) graph.Hash {
	return derive("proof %s %d", deployment, block)
}

// WrongPOI returns the one that an indexer with FaultWrongPOI gives.
func WrongPOI(deployment graph.DeploymentID, block uint64) graph.Hash {
	return derive("wrong proof %s %d", deployment, block)
}

func (i *Indexer) serveStatus(w http.ResponseWriter, r *http.Request) {
	limit := maxStatusBytes
	if i.spec.Version == "1.8.1" || i.spec.Version == "2.0.0" {
		limit = maxOldStatusBytes
	}
	request, _, err := readRequest(r, limit)
	s, ok := i.workOnStatus(w, r)
	if !ok {
		return
	}
	var roots rootFields
	if err == nil {
		err = roots.read(i.network.status, request.Query)
	}
	switch {
	case err != nil:
		(&refusal{http.StatusBadRequest, "Invalid status query: " + err.Error()}).write(w)
	case len(roots.unsupported) > 0:
		(&refusal{http.StatusBadRequest, fmt.Sprintf("Unsupported status query fields: %q", roots.unsupported)}).write(w)
	default:
		execute(w, i.network.status, request, statusRoot{i, s})
	}
}

func (i *Indexer) serveGraphNodeStatus(w http.ResponseWriter, r *http.Request) {
	request, _, err := readRequest(r, maxQueryBytes)
	switch s, ok := i.workOnStatus(w, r); {
	case !ok:
	case err != nil:
		w.Header().Set("Content-Type", "text/plain")
		w.WriteHeader(http.StatusBadRequest)
		_, _ = io.WriteString(w, "Invalid request: "+clientError+err.Error())
	default:
		var answer gql.Answer
		i.network.status.Execute(request, statusRoot{i, s}, &answer)
		w.Header().Set("Graph-Indexed", "null")
		w.Header().Set("Graph-Attestable", strconv.FormatBool(answer.Attestable()))
		writeBody(w, http.StatusOK, answer.Body())
	}
}

// workOnStatus returns false if a fault has answered.
func (i *Indexer) workOnStatus(w http.ResponseWriter, r *http.Request) (*state, bool) {
	s := i.outlast(r.Context(), graph.DeploymentID{}, FaultFrozen).state
	switch {
	case s.anywhere(FaultNoStatus):
		http.Error(w, "Bad Gateway", http.StatusBadGateway)
		return nil, false
	case s.anywhere(FaultSlowStatus):
		take(r.Context(), SlowStatusDelay)
	}
	return s, true
}

func execute(w http.ResponseWriter, schema *gql.Schema, request gql.Request, root gql.Object) {
	var answer gql.Answer
	schema.Execute(request, root, &answer)
	writeBody(w, http.StatusOK, answer.Body())
}

// rootFields finds the root fields that indexer-service does not pass on.
type rootFields struct {
	fragments   ast.FragmentDefinitionList
	spread      []string
	unsupported []string
}

func (f *rootFields) read(schema *gql.Schema, query string) error {
	document, err := schema.Parse(query)
	if err != nil {
		return err
	}
	f.fragments = document.Fragments
	for _, operation := range document.Operations {
		if err := f.visit(operation.SelectionSet, 0); err != nil {
			return err
		}
	}
	return nil
}

func (f *rootFields) visit(selections ast.SelectionSet, depth int) (err error) {
	if depth > maxRootFragments {
		return fmt.Errorf("fragments are nested over %d deep", maxRootFragments)
	}
	for _, selection := range selections {
		switch s := selection.(type) {
		case *ast.Field:
			if !slices.Contains(strings.Fields(allowedStatusFields), s.Name) {
				f.unsupported = append(f.unsupported, s.Name)
			}
		case *ast.InlineFragment:
			err = f.visit(s.SelectionSet, depth+1)
		case *ast.FragmentSpread:
			fragment := f.fragments.ForName(s.Name)
			if fragment == nil || slices.Contains(f.spread, s.Name) {
				return fmt.Errorf("fragment %s is undefined or spread twice", s.Name)
			}
			f.spread = append(f.spread, s.Name)
			err = f.visit(fragment.SelectionSet, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

type statusRoot struct {
	*Indexer
	now *state
}

func (r statusRoot) Resolve(field string, args gql.Args) (any, error) {
	if field != "version" && r.now.anywhere(FaultNoDatabase) {
		return nil, errNoDatabase
	}
	switch field {
	case "indexingStatuses":
		ids, _ := args["subgraphs"].([]any)
		return gql.Objects(r.known(ids), r.status), nil
	case "indexingStatusesForSubgraphName", "indexingStatusForCurrentVersion", "indexingStatusForPendingVersion":
		name, _ := args["subgraphName"].(string)
		return r.named(field, name), nil
	case "publicProofsOfIndexing":
		requests, _ := args["requests"].([]any)
		return r.proofs(requests)
	case "subgraphFeatures":
		d := r.find(args["subgraphId"])
		if d == nil { // graph-node would try IPFS
			return nil, gql.Unattestablef("failed to resolve subgraph manifest: %.100s", args["subgraphId"])
		}
		return d.features.status(d.chain.load().name), nil
	default:
		return gql.Map{"version": r.spec.GraphNodeVersion}, nil
	}
}

// known returns the deployments that it has among ids, or all of them for none.
func (r statusRoot) known(ids []any) []*deployment {
	if len(ids) == 0 {
		return r.network.registry.deploymentsOf(r.Indexer)
	}
	var found []*deployment
	for _, id := range ids {
		if d := r.find(id); d != nil {
			found = append(found, d)
		}
	}
	slices.SortFunc(found, compareDeployments)
	return slices.Compact(found)
}

// find knows a deployment only by its Qm… id, as graph-node does.
func (r statusRoot) find(given any) *deployment {
	text, _ := given.(string)
	if id, err := graph.ParseDeploymentID(text); err == nil {
		if held := r.network.registry.activeAllocation(r.Indexer, id); held != nil && held.deployment.text == text {
			return held.deployment
		}
	}
	return nil
}

func (r statusRoot) status(d *deployment) gql.Object {
	c, known := r.now.on(d.id), d.chain.load()
	p, number := r.progress(d, c), known.numberAt(time.Now())
	head, latest := statusBlock(known, number), statusBlock(p.chain, p.latest)
	switch {
	case c.has(FaultFalseHead):
		head = statusBlock(known, number+FalseHeadLead)
		latest = head
	case c.has(FaultStaleAnswers):
		latest = head
	case c.has(FaultUnstarted):
		latest, p.synced = nil, false
	case c.has(FaultStuckChain):
		head = latest
	}
	status := gql.Map{
		"subgraph": d.text, "synced": p.synced, "health": "healthy", "nonFatalErrors": []gql.Object{},
		"node": "default", "paused": c.has(FaultPaused),
		"chains": []gql.Object{gql.Map{
			"network": known.name, "chainHeadBlock": head, "latestBlock": latest,
			"earliestBlock": gql.Map{"number": bigInt(p.earliest), "hash": "0x0"},
		}},
	}
	failure := gql.Map{"message": mappingError, "deterministic": true, "block": statusBlock(p.chain, p.firstError)}
	switch {
	case c.has(FaultFailed):
		status["health"], status["fatalError"] = "failed", failure
	case c.has(FaultPassingError):
		status["health"], status["fatalError"] = "failed", gql.Map{"message": passingError, "deterministic": false, "block": statusBlock(p.chain, p.latest+1)}
	case c.has(FaultNonFatal):
		status["health"], status["nonFatalErrors"] = "unhealthy", []gql.Object{failure}
	}
	return status
}

func statusBlock(c timeline, number uint64) gql.Object {
	return gql.Func(func(field string, _ gql.Args) (any, error) {
		if field == "number" {
			return bigInt(number), nil
		}
		return strings.TrimPrefix(c.hashOf(number).String(), "0x"), nil
	})
}

func (r statusRoot) proofs(requests []any) ([]gql.Object, error) {
	if len(requests) > maxProofs {
		return nil, gql.Errorf("query is too expensive")
	}
	proofs := make([]gql.Object, len(requests))
	for index, given := range requests {
		request, _ := given.(map[string]any)
		spelled, _ := request["blockNumber"].(string)
		number, err := strconv.ParseUint(spelled, 10, 31)
		if err != nil {
			return nil, gql.Errorf("Failed to decode `blockNumber` value: `%.100s`", spelled)
		}
		proof := gql.Map{"deployment": request["deployment"], "block": gql.Map{"number": bigInt(number)}}
		if d := r.find(request["deployment"]); d != nil {
			c, prove := r.now.on(d.id), POI
			if c.has(FaultWrongPOI) {
				prove = WrongPOI
			}
			if p := r.progress(d, c); number >= StartBlock && number <= p.latest {
				proof["block"] = statusBlock(p.chain, number)
				proof["proofOfIndexing"] = prove(d.id, number)
			}
		}
		proofs[index] = proof // a missing proof is a null that fails the batch
	}
	return proofs, nil
}
