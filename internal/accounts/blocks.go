package accounts

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"graphgateway/graph"
)

const (
	blockPrefix     = "block_"
	maxBlocks       = 1000
	maxReasonLength = 500
)

// BlockID names a block rule.
type BlockID string

// Block keeps queries from an indexer.
type Block struct {
	ID         BlockID             `json:"id"`
	Indexer    graph.IndexerID     `json:"indexer"`
	Deployment *graph.DeploymentID `json:"deployment,omitempty"` // nil: all
	Reason     string              `json:"reason"`
	Until      *time.Time          `json:"until,omitempty"` // nil: until it is removed
	CreatedAt  time.Time           `json:"created_at"`
}

func (b Block) inForce(at time.Time) bool { return b.Until == nil || b.Until.After(at) }

func (b Block) rule() *graph.BlockRule {
	rule := &graph.BlockRule{Indexer: &b.Indexer}
	if b.Deployment != nil {
		rule.Deployment = *b.Deployment
	}
	return rule
}

func (b Block) validate() error {
	switch {
	case b.Indexer == graph.IndexerID{}:
		return invalid("indexer", "want an indexer's address")
	case b.Deployment != nil && *b.Deployment == graph.DeploymentID{}:
		return invalid("deployment", "want a deployment's id, or none for all")
	case !b.inForce(time.Now()) || b.Until != nil && b.Until.UTC().Year() > 9999:
		return invalid("until", "want a time in the future, before the year 10000")
	}
	return checkText("reason", b.Reason, maxReasonLength)
}

// selectBlocks takes the present instant.
const selectBlocks = `SELECT id, indexer, deployment, reason, ends_at, created_at FROM blocks WHERE (ends_at IS NULL OR ends_at > $1) `

func scanBlock(row *sql.Rows) (b Block, err error) {
	var indexer, deployment string
	var until sql.NullInt64
	var created int64
	if err := row.Scan(&b.ID, &indexer, &deployment, &b.Reason, &until, &created); err != nil {
		return b, err
	}
	b.Until, b.CreatedAt = optionalInstant(until), instant(created)
	if b.Indexer, err = graph.ParseIndexerID(indexer); err == nil {
		b.Deployment, err = optionalDeployment(deployment)
	}
	if err != nil {
		return b, fmt.Errorf("block %s: %w", b.ID, err)
	}
	return b, nil
}

func optionalDeployment(column string) (*graph.DeploymentID, error) {
	if column == "" {
		return nil, nil
	}
	id, err := graph.ParseDeploymentID(column)
	return &id, err
}

func deploymentColumn(id *graph.DeploymentID) string {
	if id == nil || *id == (graph.DeploymentID{}) {
		return ""
	}
	return id.String()
}

// AddBlock sets the ID and CreatedAt of the operator's rule.
func (s *Store) AddBlock(ctx context.Context, block Block) (Block, error) {
	if err := block.validate(); err != nil {
		return Block{}, err
	}
	block.ID, block.CreatedAt = BlockID(blockPrefix+randomHex(idDigits)), now()
	block.Until = optionalInstant(optionalColumn(block.Until))
	return block, s.change(ctx, Operator, func(ctx context.Context, tx *sql.Tx) (Change, error) {
		if _, err := tx.ExecContext(ctx, `DELETE FROM blocks WHERE ends_at <= $1`, now().UnixMilli()); err != nil {
			return Change{}, err
		}
		if n, err := count(ctx, tx, `blocks`); err != nil {
			return Change{}, err
		} else if n >= maxBlocks {
			return Change{}, fmt.Errorf("%w: %d block rules; remove one first", ErrLimit, maxBlocks)
		}
		_, err := tx.ExecContext(ctx, `INSERT INTO blocks (id, indexer, deployment, reason, ends_at, created_at) VALUES ($1, $2, $3, $4, $5, $6)`,
			block.ID, block.Indexer.String(), deploymentColumn(block.Deployment), block.Reason, optionalColumn(block.Until), block.CreatedAt.UnixMilli())
		return Change{Action: "block.add", Subject: string(block.ID), Detail: encode(block)}, err
	})
}

// Blocks returns the rules in force, oldest first.
func (s *Store) Blocks(ctx context.Context) (blocks []Block, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		blocks, err = selectAll(ctx, s.db, scanBlock, selectBlocks+`ORDER BY created_at, id`, now().UnixMilli())
		return err
	})
	return blocks, err
}

// RemoveBlock lifts a rule.
func (s *Store) RemoveBlock(ctx context.Context, id BlockID) error {
	if !isID(string(id), blockPrefix) {
		return ErrNotFound
	}
	return s.change(ctx, Operator, func(ctx context.Context, tx *sql.Tx) (Change, error) {
		block, err := selectOne(ctx, tx, scanBlock, selectBlocks+`AND id = $2`, now().UnixMilli(), id)
		if err == nil {
			_, err = tx.ExecContext(ctx, `DELETE FROM blocks WHERE id = $1`, id)
		}
		return Change{Action: "block.remove", Subject: string(id), Detail: encode(block)}, err
	})
}
