package check

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/indexer"
	"graphgateway/internal/standing"
)

// Queries sends one paid query to each indexer of a subgraph or deployment, and
// explains each refusal and each answer that shows a broken copy.
func (r *Report) Queries(ctx context.Context, dispatcher *dispatch.Dispatcher, id string) {
	target := dispatch.Target{Alias: id, Text: id}
	if deployment, err := graph.ParseDeploymentID(id); err == nil {
		target = dispatch.Target{Deployment: &deployment, Text: id}
	} else if subgraph, err := graph.ParseSubgraphID(id); err == nil && len(id) >= 40 {
		target = dispatch.Target{Subgraph: &subgraph, Text: id}
	}
	grant := auth.Anonymous("check", "check")
	status, refusal := dispatcher.Status(target, grant)
	if refusal != nil {
		r.Fail(id, refusal.Message, "give a name that aliases or an own graph-node has, or the id of a subgraph or deployment that is published on this network and has an allocation")
		return
	}
	r.Pass(id, fmt.Sprintf("deployment %s on %s, with %d indexers", status.Deployment, status.Chain, len(status.Indexers)))
	if len(status.Versions) > 0 && status.Versions[0] != status.Deployment {
		r.Warn(id, fmt.Sprintf("its newest version is not the one served; to try it, use --query %s", status.Versions[0]))
	}
	for _, pair := range status.Indexers {
		began := time.Now()
		outcome := dispatcher.Serve(ctx, &dispatch.Query{
			ID: "check", Received: began, Grant: grant, ContentType: "application/json", Body: []byte(probeQuery),
			Target: dispatch.Target{Deployment: &status.Deployment, Indexer: &pair.Indexer, Text: id},
		})
		r.judge(&pair, outcome, time.Since(began))
		outcome.Close()
	}
}

func (r *Report) judge(pair *standing.Pair, outcome *dispatch.Outcome, took time.Duration) {
	name, own := "indexer "+cmp.Or(pair.Name, pair.Indexer.String()), pair.Allocation == graph.AllocationID{}
	switch failure := outcome.Err; {
	case failure == nil:
		summary := fmt.Sprintf("answered in %d ms", took.Milliseconds())
		if outcome.Behind != nil {
			summary += fmt.Sprintf(", %.0f s behind", outcome.Behind.Seconds())
		}
		switch flaw := readProbe(outcome.Body); {
		case flaw != nil:
			r.Fail(name, summary+", but "+flaw.Error(), remedy(dispatch.IndexerError{Says: flaw.Error()}, own))
		case pair.Reason == graph.ReasonFailed:
			r.Fail(name, summary+", but its status says that the deployment has failed", indexingRemedy)
		case pair.Reason == graph.ReasonPaused:
			r.Warn(name, summary+", but its status says that the deployment is paused")
		default:
			r.Pass(name, summary)
		}
	case len(failure.Indexers) == 0:
		r.Fail(name, failure.Message, "try again")
	default:
		refusal := failure.Indexers[0]
		cause := refusal.Error()
		if refusal.Says != "" {
			cause += ": " + refusal.Says
		}
		r.Fail(name, cause, remedy(refusal, own))
	}
}

var reasonRemedies = map[graph.Reason]string{
	graph.ReasonPriceRefused:      "its price is above the budget: raise query_fees_target to use it",
	graph.ReasonAllocationRefused: "it does not know the allocation that the network subgraph lists; this passes within a minute or two of a reallocation",
	graph.ReasonPaymentRefused:    indexer.EscrowRemedy,
	graph.ReasonBadAttestation:    "if every indexer fails so, attestations.chain_id or attestations.dispute_manager is wrong; otherwise it is this indexer's fault",
	graph.ReasonBlocked:           "it is on a blocklist: see blocklist and ip_blocker_db",
	graph.ReasonNotSupported:      "its software is below min_indexer_version or min_graph_node_version",
	graph.ReasonInitializing:      "it has not answered a probe yet, so it is slow or down",
	graph.ReasonOffline:           "its URL does not answer from here; a private address needs allow_private_indexers",
	graph.ReasonUnreachable:       "its URL does not answer from here; a private address needs allow_private_indexers",
}

func remedy(refusal dispatch.IndexerError, own bool) string {
	if refusal.Reason == graph.ReasonFailed || strings.Contains(refusal.Says, indexingError) {
		return indexingRemedy
	}
	if own {
		return OwnRemedy
	}
	if remedy := indexer.Remedy(refusal.Says); remedy != "" {
		return remedy
	}
	if remedy, ok := reasonRemedies[refusal.Reason]; ok {
		return remedy
	}
	return "this is the indexer's to mend; queries go to the others"
}
