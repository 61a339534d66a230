package discovery

import (
	"context"
	"hash/maphash"
	"maps"
	"sync"
	"weak"

	"graphgateway/internal/lib/peer"
	"graphgateway/internal/lib/rawjson"
)

const (
	costBatch = 200
	// maxModelBytes is the most that an indexer compiles. Beyond it, it charges
	// as if it had no model.
	maxModelBytes = 65536
	maxCostRow    = 256 << 10
	// maxCostReplies bounds all replies of one probe, where a global model is
	// repeated for each deployment.
	maxCostReplies = 32 << 20
	// maxCostKept bounds the distinct models of one indexer.
	maxCostKept = 1 << 20
)

type costRow struct{ deployment, model, variables []byte }

// readCost reports false for junk.
func readCost(raw []byte) (row costRow, ok bool) {
	c := rawjson.NewCursor(raw)
	for key := range c.Members() {
		switch string(key) {
		case "deployment":
			row.deployment = c.Text()
		case "model":
			row.model = c.Text()
		case "variables":
			row.variables = c.Raw()
		}
	}
	return row, c.End() == nil
}

// readCosts replaces all of an indexer's prices or none, so that maxCostKept
// holds however its replies fail.
func (p *probe) readCosts(ctx context.Context) error {
	costs := make([]*CostModel, len(p.offer.pairs))
	kept, room := map[CostModel]*CostModel{}, maxCostKept
	query := peer.List{Field: "costModels", Selection: "deployment model variables", RowLimit: maxCostRow, Budget: new(int64(maxCostReplies))}
	for start := 0; start < len(costs); start += costBatch {
		b := batch{start, min(start+costBatch, len(costs))}
		query.Arguments = "deployments:" + p.ids.list(b)
		err := p.queryRows(ctx, "cost", query, func(raw []byte) {
			row, ok := readCost(raw)
			i, asked := p.ids.find(row.deployment, b)
			if !ok || !asked || costs[i] != nil || len(row.model) == 0 || len(row.model) > maxModelBytes {
				return
			}
			model := CostModel{Model: string(row.model)}
			if string(row.variables) != "null" {
				model.Globals = string(row.variables)
			}
			if size := len(model.Model) + len(model.Globals); kept[model] == nil && size <= room {
				kept[model], room = p.models.intern(model), room-size
			}
			costs[i] = kept[model]
		})
		if err != nil {
			return err
		}
	}
	p.costs = costs
	return nil
}

// modelTable gives equal cost models one pointer, and keeps none alive.
type modelTable struct {
	seed maphash.Seed

	mu      sync.Mutex
	models  map[uint64]weak.Pointer[CostModel]
	sweepAt int // the size at which to drop dead entries
}

func newModelTable() *modelTable {
	return &modelTable{seed: maphash.MakeSeed(), models: map[uint64]weak.Pointer[CostModel]{}}
}

func (t *modelTable) intern(model CostModel) *CostModel {
	key := maphash.Comparable(t.seed, model)
	t.mu.Lock()
	defer t.mu.Unlock()
	if known := t.models[key].Value(); known != nil && *known == model {
		return known
	}
	if len(t.models) >= t.sweepAt {
		maps.DeleteFunc(t.models, func(_ uint64, model weak.Pointer[CostModel]) bool { return model.Value() == nil })
		t.sweepAt = 2*len(t.models) + costBatch
	}
	fresh := new(model)
	t.models[key] = weak.Make(fresh)
	return fresh
}
