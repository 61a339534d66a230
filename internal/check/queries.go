package check

import (
	"context"
	"fmt"
	"strings"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/dispatch"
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
		r.Fail(id, refusal.Message, "give the id of a subgraph or deployment that is published on this network and has an allocation")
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
	name, own := "indexer "+pair.Indexer.String(), pair.Allocation == graph.AllocationID{}
	switch failure := outcome.Err; {
	case failure == nil:
		summary := fmt.Sprintf("answered in %d ms, %.0f s behind", took.Milliseconds(), outcome.Behind.Seconds())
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

// refusalRemedies go by indexer-service's words, since most refusals share a status.
var refusalRemedies = []struct{ fragment, remedy string }{
	{"No sender found for signer", "it does not know our signer: authorize the signer and keep over 0.1 GRT in escrow for this indexer " +
		"(`gateway escrow` does both), check receipts.chain_id and receipts.verifier, and allow it a minute to notice"},
	{"No Tap receipt was found", "it cannot read our receipts: it runs an indexer-service before 2.0.0, or a proxy drops the tap-receipt header"},
	{"sufficient balance", "the payer's escrow for this indexer is empty or thawing: run `gateway escrow`"},
	{"denylisted", "it has stopped trusting the payer: it must list our aggregator's URL for the payer and reach it, and escrow must cover what it is owed"},
	{"outside of current system time", "our clock and its clock differ by over a minute"},
	{"higher than the limit", "the fee is above the most that it takes for one receipt: lower query_fees_target"},
	{"Closing RAV already redeemed", "it has collected its last payment for the allocation that the network subgraph lists: " +
		"if this lasts, trusted_indexers are behind or the indexer must reallocate"},
	{"Invalid service_provider", "its registered URL leads to another indexer's service, which is the indexer's to mend"},
	{"Failed to process query", "it took the receipt, but its graph-node is down or too slow, which is the indexer's to mend"},
	{"/status: status 502", "its URL answers, but the graph-node or service behind it is down, which is the indexer's to mend"},
	{"Invalid payer", "receipts.payer is not the account that authorized receipts.signer"},
	{"Invalid data_service", "subgraph_service is not this network's SubgraphService contract"},
}

var reasonRemedies = map[graph.Reason]string{
	graph.ReasonPriceRefused:      "its price is above the budget: raise query_fees_target to use it",
	graph.ReasonAllocationRefused: "it does not know the allocation that the network subgraph lists; this passes within a minute or two of a reallocation",
	graph.ReasonPaymentRefused:    "it refuses our payment: check the signer's authorization and the payer's escrow for this indexer",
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
	for _, known := range refusalRemedies {
		if strings.Contains(refusal.Says, known.fragment) {
			return known.remedy
		}
	}
	if remedy, ok := reasonRemedies[refusal.Reason]; ok {
		return remedy
	}
	return "this is the indexer's to mend; queries go to the others"
}
