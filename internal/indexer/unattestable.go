package indexer

import "bytes"

// graph-node's errors are recognised by how they start. Many attested errors
// quote the client's own names and values, so a match anywhere in the text would
// let a client turn honest answers into faults of the indexer.

const blockErrorStart = "Failed to decode `block."

// unattestableError is an error for which graph-node withholds the attestation,
// because another indexer might answer differently.
type unattestableError struct {
	start string
	holds string // a part that must follow, where the start is not enough
	blame Blame
}

// unattestableErrors are tried in order.
var unattestableErrors = []unattestableError{
	{"The `", "` argument must be between 0 and", BlameQuery},
	{"query potentially returns `", "", BlameQuery},
	{"query has a depth that exceeds the limit", "", BlameQuery},
	{"the result size of ", "is larger than the allowed limit of", BlameQuery},
	{"Failed to get entities from store:", "invalid byte sequence for encoding", BlameQuery}, // a NUL in a string

	{"the chain was reorganized while executing", "", BlameChance},

	{"Store error: database unavailable", "", BlameIndexer},
	{"Store error: query execution failed: Subgraph ", "has not started syncing yet", BlameIndexer},
	{"service is overloaded", "", BlameIndexer},
	{"failed to resolve subgraph manifest:", "", BlameIndexer},
	{"invalid subgraph manifest file", "", BlameIndexer},
	{"deployment `", "` does not exist", BlameIndexer},

	{"query is too expensive", "", BlameUnclear}, // also when the node is under load
	{"Query timed out", "", BlameUnclear},
	{"Store error:", "", BlameUnclear}, // also statement timeouts, and values that PostgreSQL refuses
	{"Failed to get entities from store:", "", BlameUnclear},
	{"Broken entity found in store:", "", BlameUnclear},
	{"Non-list value resolved for list field", "", BlameUnclear},
	{"Ambiguous result for derived field", "", BlameUnclear},
	{"panic processing query:", "", BlameUnclear},
	{"sql error:", "", BlameUnclear},
	{"internal error:", "", BlameUnclear},
	{"entity is missing an `id` attribute", "", BlameUnclear},
	{"entity `id` attribute", "", BlameUnclear},
	{indexingError, "", BlameUnclear}, // other queries of the copy still work

	// Only older versions send these.
	{"Running query with prefetch and slow query resolution yielded different results", "", BlameUnclear},
	{"error in the subscription event stream", "", BlameUnclear},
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
