package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/indexer"
	"graphgateway/internal/publish"
)

// The remedies for any failure of an own indexer, and of a publisher.
const (
	OwnRemedy = "url must be a graph-node's query port, or an indexer-service with its free-query token in auth, and it must have the deployment; " +
		"status_url is graph-node's status API, such as http://node:8030/graphql"
	PublisherRemedy = "url must be the folder that holds its head, and address the one that `gateway publish` logs; " +
		"a query URL with a private address needs allow_private_indexers"
)

// sampled is how many deployments are tried of those that a node lists by itself.
const sampled = 3

// Own queries each deployment that the config lists for an own indexer, and some that its status API does.
func Own(ctx context.Context, client *indexer.Client, own discovery.OwnIndexer) (summary string, err error) {
	var holdings []discovery.Holding
	if own.StatusURL != nil {
		if holdings, err = own.Holdings(ctx, client.Trusted()); err != nil {
			return "", fmt.Errorf("status_url: %w", err)
		}
		summary = fmt.Sprintf("deployments that it indexes: %d; ", len(holdings))
	}
	answering, err := ask(ctx, client, indexer.Request{Own: true, URL: own.URL, Token: own.Token}, slices.Concat(own.Deployments, sample(holdings)))
	return summary + answering, err
}

// Publisher walks a publisher's chain, and queries some deployments that it advertises.
func Publisher(ctx context.Context, client *indexer.Client, source publish.Source) (summary string, err error) {
	partner, err := source.Read(ctx, client.Trusted())
	if err != nil {
		return "", err
	}
	answering, err := ask(ctx, client, indexer.Request{Partner: true, URL: partner.URL}, sample(partner.Deployments))
	return fmt.Sprintf("deployments that it advertises: %d; %s", len(partner.Deployments), answering), err
}

func sample(holdings []discovery.Holding) (ids []graph.DeploymentID) {
	for _, h := range holdings {
		if len(ids) < sampled && !h.Syncing && h.Health == discovery.Healthy {
			ids = append(ids, h.ID)
		}
	}
	return ids
}

func ask(ctx context.Context, client *indexer.Client, request indexer.Request, deployments []graph.DeploymentID) (summary string, err error) {
	if len(deployments) == 0 {
		return "", Warning("it has no synced deployment yet, so its query URL was not tried")
	}
	request.Body = []byte(probeQuery)
	var flawed []string
	for _, request.Deployment = range deployments {
		err := askOne(ctx, client, &request)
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

func askOne(ctx context.Context, client *indexer.Client, request *indexer.Request) error {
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
