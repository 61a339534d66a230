package indexer

import (
	"cmp"
	"strings"

	"graphgateway/graph"
)

// receiptRefusal is one of indexer-service's checks, known by a part of its message.
type receiptRefusal struct {
	says   string
	reason graph.Reason
	remedy string
}

const escrowRemedy = "this is probably our escrow: check that the signer is authorized and that the payer has funds in escrow for this indexer"

var receiptRefusals = []receiptRefusal{
	{"is not eligible for this indexer", graph.ReasonAllocationRefused, ""},
	{"Closing RAV already redeemed", graph.ReasonAllocationRefused, ""},
	{"does not have the minimum value", graph.ReasonPriceRefused, ""},
	{"does not have a sufficient balance", graph.ReasonPaymentRefused, escrowRemedy},
	{"denylisted sender", graph.ReasonPaymentRefused, escrowRemedy},
	{"Invalid payer", graph.ReasonPaymentRefused, "check that receipts.payer is the account that authorized the signer"},
	{"Invalid data_service", graph.ReasonPaymentRefused, "check that subgraph_service is the network's SubgraphService contract"},
	{"Invalid service_provider", graph.ReasonPaymentRefused, "its registered URL leads to another indexer, which only it can mend"},
	{"is outside of current system time", graph.ReasonPaymentRefused, "our clock or the indexer's is wrong: check that this machine's time is synchronized"},
	{"is higher than the limit", graph.ReasonPaymentRefused, "the fee is above its max_receipt_value_grt: check query_fees_target and the exchange rate"},
}

// receiptRefusalIn returns the zero value for a message that is none of them.
func receiptRefusalIn(message string) receiptRefusal {
	for _, refusal := range receiptRefusals {
		if strings.Contains(message, refusal.says) {
			return refusal
		}
	}
	return receiptRefusal{}
}

// PaymentRemedy says what to do about the message of a payment refusal.
func PaymentRemedy(message string) string {
	return cmp.Or(receiptRefusalIn(message).remedy, escrowRemedy)
}
