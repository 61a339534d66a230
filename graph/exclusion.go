package graph

// Reason says why an indexer was not asked, or why its reply was not used. The
// same code appears in errors, logs, metrics and the console.
type Reason string

// Reasons for not asking an indexer.
const (
	ReasonBlocked      Reason = "blocked"        // by a blocklist
	ReasonNotSupported Reason = "not_supported"  // its software is too old
	ReasonInvalidURL   Reason = "invalid_url"    // its registered URL is unusable
	ReasonInitializing Reason = "initializing"   // not probed yet
	ReasonOffline      Reason = "offline"        // its probes fail
	ReasonNoStatus     Reason = "no_status"      // it reports no progress on the deployment
	ReasonFailed       Reason = "failed"         // its copy of the deployment has failed
	ReasonPaused       Reason = "paused"         // its copy of the deployment is paused
	ReasonBackingOff   Reason = "backing_off"    // its recent queries failed
	ReasonDisagrees    Reason = "disagrees"      // a majority of indexers contradicted its answers
	ReasonExcluded     Reason = "excluded"       // by the client
	ReasonMissingBlock Reason = "missing_block"  // also a reason for not using a reply
	ReasonTooFarBehind Reason = "too_far_behind" // also a reason for not using a reply
	ReasonOverBudget   Reason = "over_budget"    // the query has spent what it may
	ReasonInternal     Reason = "internal"       // the gateway's own fault
)

// Reasons for not using a reply.
const (
	ReasonTimeout           Reason = "timeout"
	ReasonUnreachable       Reason = "unreachable"        // no connection, so the receipt never arrived
	ReasonBadStatus         Reason = "bad_status"         // an HTTP status other than 200, and none of the next three
	ReasonPaymentRefused    Reason = "payment_refused"    // the indexer does not trust the gateway's escrow
	ReasonAllocationRefused Reason = "allocation_refused" // the receipt's allocation is not eligible
	ReasonPriceRefused      Reason = "price_refused"      // the receipt's value is below the indexer's price
	ReasonBadResponse       Reason = "bad_response"       // malformed, oversized or cut short
	ReasonNoAttestation     Reason = "no_attestation"
	ReasonBadAttestation    Reason = "bad_attestation"
	ReasonUnattestable      Reason = "unattestable"
)

// Exclusion is a Reason with its particulars. Detail may quote an indexer, so
// it is bounded, valid UTF-8 and to be treated as text.
type Exclusion struct {
	Reason Reason
	Detail string
}

// Error spells the exclusion as clients and Kafka consumers match on it. Detail
// is the innermost text: "400" in BadResponse(400), "why" in
// Unavailable(blocked (why)), "missing block: 7" in Unavailable(missing block: 7).
func (e Exclusion) Error() string {
	switch e.Reason {
	case ReasonTimeout:
		return "Timeout"
	case ReasonTooFarBehind:
		return "Unavailable(too far behind)"
	case ReasonMissingBlock:
		return "Unavailable(" + e.Detail + ")"
	case ReasonBlocked, ReasonExcluded, ReasonBackingOff, ReasonDisagrees, ReasonOverBudget:
		return "Unavailable(blocked (" + e.Detail + "))"
	case ReasonNotSupported:
		return "Unavailable(not supported: " + e.Detail + ")"
	case ReasonInvalidURL, ReasonInitializing, ReasonOffline, ReasonNoStatus, ReasonFailed, ReasonPaused:
		return "Unavailable(no status: " + e.Detail + ")"
	case ReasonInternal:
		return "Unavailable(internal error: " + e.Detail + ")"
	default:
		return "BadResponse(" + e.Detail + ")"
	}
}
