package devnet

import (
	"encoding/json"
	"net/http"
	"slices"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
)

const costSchema = `
scalar JSON
type CostModel { deployment: String! model: String variables: JSON }
type Query { costModels(deployments: [String!]!): [CostModel!]! costModel(deployment: String!): CostModel }
`

const maxCostBatch = 200

func (i *Indexer) serveCost(w http.ResponseWriter, r *http.Request) {
	request, _, err := readRequest(r, maxQueryBytes)
	s := i.outlast(r.Context(), graph.DeploymentID{}, FaultFrozen).state
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	execute(w, i.network.cost, request, gql.Func(func(field string, args gql.Args) (any, error) {
		if field == "costModels" {
			ids, _ := args["deployments"].([]any)
			return i.costModels(ids, s)
		}
		models, err := i.costModels([]any{args["deployment"]}, s)
		if len(models) == 0 {
			return nil, err
		}
		return models[0], nil
	}))
}

// costModels returns the global model under each id. They come in reverse,
// since a real indexer does not keep the request's order either.
func (i *Indexer) costModels(ids []any, s *state) ([]gql.Object, error) {
	if len(ids) > maxCostBatch {
		return nil, gql.Errorf("Batch size %d exceeds maximum allowed (%d)", len(ids), maxCostBatch)
	}
	var models []gql.Object
	for _, given := range slices.Backward(ids) {
		text, _ := given.(string)
		id, err := graph.ParseDeploymentID(text)
		if err != nil {
			return nil, gql.Errorf("invalid deployment ID %.100q", text)
		}
		if s.prices.text == "" {
			continue
		}
		model := gql.Map{"deployment": id, "model": s.prices.text}
		if i.spec.CostGlobals != "" {
			model["variables"] = json.RawMessage(i.spec.CostGlobals)
		}
		models = append(models, model)
	}
	return models, nil
}
