package kafka

import (
	"fmt"
	"regexp"
	"strings"
)

// The topics, before Topic adds the environment.
const (
	TopicQueries      = "gateway_queries"
	TopicAttestations = "gateway_attestations"
	TopicBlocklist    = "gateway_blocklist"
	TopicRAVs         = "gateway_ravs"
	TopicClientFees   = "gateway_client_fees_hourly"
	TopicIndexerFees  = "gateway_indexer_fees_hourly"
	TopicIndexerQoS   = "gateway_indexer_qos_hourly"
)

// Topic returns a topic's name in an environment, which may be empty.
// TopicRAVs is the same in all of them, as its readers expect.
func Topic(name, environment string) string {
	environment = strings.TrimSpace(environment)
	if environment == "" || name == TopicRAVs {
		return name
	}
	return name + "_" + environment
}

var environmentPattern = regexp.MustCompile(`^[a-zA-Z0-9._-]{0,200}$`)

// checkEnvironment refuses a suffix that no broker would accept in a topic's name.
func checkEnvironment(environment string) error {
	if !environmentPattern.MatchString(strings.TrimSpace(environment)) {
		return fmt.Errorf("kafka: topic environment %q is not up to 200 letters, digits, '.', '_' and '-'", environment)
	}
	return nil
}
