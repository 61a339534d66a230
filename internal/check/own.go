package check

import (
	"context"
	"errors"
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
	var flawed []string
	for _, request.Deployment = range deployments {
		err := askOwn(ctx, client, &request)
		if _, reached := errors.AsType[indexingErrors](err); reached {
			flawed = append(flawed, fmt.Sprintf("%s: %v", request.Deployment, err))
		} else if err != nil {
			return "", fmt.Errorf("%s: %w", request.Deployment, err)
		}
	}
	if len(flawed) > 0 {
		// The config is right, and one broken subgraph should not hold up the others.
		return "", Warning(strings.Join(flawed, "; "))
	}
	return fmt.Sprint("deployments that answer: ", len(deployments)), nil
}

func askOwn(ctx context.Context, client *indexer.Client, request *indexer.Request) error {
	reply, failure := client.Send(ctx, request)
	if failure == nil {
		defer reply.Release()
		var answer *indexer.Answer
		if answer, failure = reply.Verify(nil); failure == nil {
			return readProbe(answer.Body)
		}
	}
	return fmt.Errorf("%w %s", failure.Exclusion, failure.Message)
}
