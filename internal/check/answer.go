package check

import (
	"encoding/json"
	"fmt"
	"strings"
)

// probeQuery fits any subgraph. graph-node answers it without errors even for a
// failed one, so it asks.
const probeQuery = `{"query":"{ _meta { hasIndexingErrors block { number } } }"}`

const (
	indexingError  = "indexing_error"
	indexingRemedy = "graph-node's indexingStatuses names the error: if every indexer has it, mend the subgraph and deploy it again; otherwise this copy must be rewound or synced again"
)

// indexingErrors says that a copy has failed, or has skipped blocks that failed.
type indexingErrors struct{ block uint64 }

func (e indexingErrors) Error() string {
	return fmt.Sprintf("it has indexing errors at or before block %d, so queries get %s", e.block, indexingError)
}

// readProbe returns what is wrong with an answer to probeQuery.
func readProbe(body []byte) error {
	var answer struct {
		Data struct {
			Meta *struct {
				Block             struct{ Number uint64 }
				HasIndexingErrors bool
			} `json:"_meta"`
		}
		Errors []struct{ Message string }
	}
	if err := json.Unmarshal(body, &answer); err != nil {
		return fmt.Errorf("its answer cannot be read: %w", err)
	}
	var messages []string
	for _, e := range answer.Errors {
		messages = append(messages, e.Message)
	}
	switch meta := answer.Data.Meta; {
	case meta != nil && meta.HasIndexingErrors:
		return indexingErrors{meta.Block.Number}
	case len(messages) > 0:
		return fmt.Errorf("it says: %q", strings.Join(messages, "; "))
	case meta == nil:
		return fmt.Errorf("its answer has no data: %.200q", body)
	}
	return nil
}
