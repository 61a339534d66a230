package admin

import (
	"net/http"

	"graphgateway/graph"
	"graphgateway/internal/accounts"
)

// Block is a block rule, with its indexer's name if that is an own indexer or a partner.
type Block struct {
	accounts.Block
	IndexerName string `json:"indexer_name,omitempty"`
}

func (a *API) named(block accounts.Block) Block {
	for name, id := range a.opts.OwnIndexers() {
		if id == block.Indexer {
			return Block{block, name}
		}
	}
	return Block{Block: block}
}

func (a *API) addBlock(w http.ResponseWriter, r *http.Request, body []byte) error {
	f, err := readFields(body)
	if err != nil {
		return err
	}
	const wantIndexer = "an address, or the name of one of own_indexers or publishers"
	var indexer string
	var block accounts.Block
	if err := f.done(
		take(f, "indexer", wantIndexer, &indexer),
		take(f, "deployment", "a deployment id; leave it out for all deployments", &block.Deployment),
		take(f, "reason", "a string", &block.Reason),
		take(f, "until", "a time such as 2030-01-31T12:00:00Z; leave it out for no end", &block.Until),
	); err != nil {
		return err
	}
	if id, own := a.opts.OwnIndexers()[indexer]; own {
		block.Indexer = id
	} else if block.Indexer, err = graph.ParseIndexerID(indexer); err != nil {
		return badRequest("indexer: want %s", wantIndexer)
	}
	if block, err = a.opts.Store.AddBlock(r.Context(), block); err != nil {
		return err
	}
	return reply(w, http.StatusCreated, a.named(block))
}

func (a *API) blocks(w http.ResponseWriter, r *http.Request, _ []byte) error {
	stored, err := a.opts.Store.Blocks(r.Context())
	if err != nil {
		return err
	}
	var blocks []Block
	for _, block := range stored {
		blocks = append(blocks, a.named(block))
	}
	return replyList(w, "blocks", blocks)
}

func (a *API) removeBlock(w http.ResponseWriter, r *http.Request, _ []byte) error {
	if err := a.opts.Store.RemoveBlock(r.Context(), accounts.BlockID(r.PathValue("id"))); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
