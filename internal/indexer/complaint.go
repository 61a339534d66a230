package indexer

import (
	"strings"

	"graphgateway/graph"
)

// knownComplaint is known by a part of indexer-service's message, since most of
// them share a status.
type knownComplaint struct {
	says   string
	reason graph.Reason // if it refuses the receipt
	remedy string
}

// EscrowRemedy is for a payment refusal that says no more.
const EscrowRemedy = "this is probably our escrow: check that the signer is authorized and that the payer has funds in escrow for this indexer"

var knownComplaints = []knownComplaint{
	{"is not eligible for this indexer", graph.ReasonAllocationRefused, ""},
	{"Closing RAV already redeemed", graph.ReasonAllocationRefused, "it has collected its last payment for the allocation that the network subgraph lists: " +
		"if this lasts, trusted_indexers are behind or the indexer must reallocate"},
	{"does not have the minimum value", graph.ReasonPriceRefused, ""},
	{"No sender found for signer", graph.ReasonPaymentRefused, "it does not know our signer: authorize the signer and " +
		"keep over 0.1 GRT in escrow for this indexer (`gateway escrow` does both), check receipts.chain_id and receipts.verifier, and allow it a minute to notice; it is probably our escrow"},
	{"No Tap receipt was found", graph.ReasonPaymentRefused, "it cannot read our receipts: it runs an indexer-service before 2.0.0, or a proxy drops the tap-receipt header"},
	{"sufficient balance", graph.ReasonPaymentRefused, "the payer's escrow for this indexer is empty or thawing: run `gateway escrow`"},
	{"denylisted", graph.ReasonPaymentRefused, "it has stopped trusting the payer: it must list our aggregator's URL for the payer and reach it, and escrow must cover what it is owed"},
	{"Invalid payer", graph.ReasonPaymentRefused, "receipts.payer is not the account that authorized receipts.signer"},
	{"Invalid data_service", graph.ReasonPaymentRefused, "subgraph_service is not this network's SubgraphService contract"},
	{"Invalid service_provider", graph.ReasonPaymentRefused, "its registered URL leads to another indexer's service, which is the indexer's to mend"},
	{"outside of current system time", graph.ReasonPaymentRefused, "our clock and its clock differ by over a minute: check that this machine's time is synchronized"},
	{"higher than the limit", graph.ReasonPaymentRefused, "the fee is above the most that it takes for one receipt: lower query_fees_target"},
	{nodeHungUp, "", "it took the receipt, but its graph-node is down or too slow, which is the indexer's to mend"},
	{"/status: status 502", "", "its URL answers, but the graph-node or service behind it is down, which is the indexer's to mend"},
}

// complaintIn returns the zero value for a message that is none of them.
func complaintIn(message string) knownComplaint {
	for _, known := range knownComplaints {
		if strings.Contains(message, known.says) {
			return known
		}
	}
	return knownComplaint{}
}

// Remedy says what to do about an indexer's message, or "" if it is not known.
func Remedy(message string) string { return complaintIn(message).remedy }
