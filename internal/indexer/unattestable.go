package indexer

import "bytes"

// graph-node's errors are recognised by how they start. Many attested errors
// quote the client's own names and values, so a match anywhere in the text would
// let a client turn honest answers into faults of the indexer.

const blockErrorStart = "Failed to decode `block."

// unattestableError is an error for which graph-node withholds the attestation,
// because another indexer might answer differently.
type unattestableError struct {
	start      string
	holds      string // a part that must follow, where the start is not enough
	queryFault bool   // a client can bring it about on a sound indexer
}

// unattestableErrors are tried in order.
var unattestableErrors = []unattestableError{
	{"The `", "` argument must be between 0 and", true},
	{"query potentially returns `", "", true},
	{"query has a depth that exceeds the limit", "", true},
	{"query is too expensive", "", true},
	{"the result size of ", "is larger than the allowed limit of", true},
	{"Query timed out", "", true},
	{"Failed to get entities from store:", "", true},
	{"Non-list value resolved for list field", "", true},
	{"Ambiguous result for derived field", "", true},
	{"panic processing query:", "", true},
	{"sql error:", "", true},
	{"internal error:", "", true},
	{"entity is missing an `id` attribute", "", true},
	{"entity `id` attribute", "", true},
	{"Store error:", "has not started syncing yet", false},
	{"Store error:", "database unavailable", false},
	{"Store error:", "", true}, // also statement timeouts, and values that PostgreSQL refuses

	{"Broken entity found in store:", "", false},
	{"service is overloaded", "", false},
	{"the chain was reorganized while executing", "", false},
	{"failed to resolve subgraph manifest:", "", false},
	{"invalid subgraph manifest file", "", false},
	{"deployment `", "` does not exist", false},
	{indexingError, "", false},

	// Only older versions send these.
	{"Running query with prefetch and slow query resolution yielded different results", "", false},
	{"error in the subscription event stream", "", false},
}

func findUnattestable(message []byte) *unattestableError {
	for i := range unattestableErrors {
		if e := &unattestableErrors[i]; startsWith(message, e.start) && bytes.Contains(message, []byte(e.holds)) {
			return e
		}
	}
	return nil
}

func startsWith(message []byte, start string) bool {
	return len(message) >= len(start) && string(message[:len(start)]) == start
}
