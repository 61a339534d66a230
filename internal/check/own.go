package check

import (
	"context"
	"fmt"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/indexer"
)

// OwnRemedy is for any failure of an own indexer.
const OwnRemedy = "url must be a graph-node's query port, or an indexer-service with its free-query token in auth, and it must have the deployment"

// Own queries each deployment of the own indexer that request names.
func Own(ctx context.Context, client *indexer.Client, request indexer.Request, deployments []graph.DeploymentID) (summary string, err error) {
	request.Own, request.Body = true, []byte(probeQuery)
	for _, request.Deployment = range deployments {
		if err := askOwn(ctx, client, &request); err != nil {
			return "", fmt.Errorf("%s: %w", request.Deployment, err)
		}
	}
	return fmt.Sprint("deployments that answer: ", len(deployments)), nil
}

func askOwn(ctx context.Context, client *indexer.Client, request *indexer.Request) error {
	reply, failure := client.Send(ctx, request)
	if failure == nil {
		defer reply.Release()
		var answer *indexer.Answer
		if answer, failure = reply.Verify(nil); failure == nil && len(answer.Errors) > 0 {
			return fmt.Errorf("it says: %s", strings.Join(answer.Errors, "; "))
		}
	}
	if failure != nil {
		return fmt.Errorf("%w %s", failure.Exclusion, failure.Message)
	}
	return nil
}
