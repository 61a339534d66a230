package kafka

import (
	"context"
	"log/slog"
	"time"

	"graphgateway/graph"
)

// FeesOptions configures FollowFees. The callbacks run on its goroutine.
type FeesOptions struct {
	Settings    Settings
	Environment string
	// QueriesTopic and RollupsTopic, if set, replace the full names of
	// TopicQueries and TopicIndexerFees.
	QueriesTopic, RollupsTopic string
	// Since leaves out the hours before its own.
	Since time.Time
	OnFee func(Fee)
	// OnCaughtUp, if set, is called once, after the fees that the topics held at the start.
	OnCaughtUp func()
	Logger     *slog.Logger
}

// FollowFees delivers every receipt's value once, in no particular order: first
// summed by hour as far as there are rollups, then from the queries that are in
// none, late ones included, until ctx ends. It works without rollups too, and
// waits out outages. After an error, what it delivered must be forgotten
// before it is called again.
func FollowFees(ctx context.Context, options FeesOptions) error {
	options.Logger = orDiscard(options.Logger)
	options.Since = hourOf(options.Since)
	if options.QueriesTopic == "" {
		options.QueriesTopic = Topic(TopicQueries, options.Environment)
	}
	if options.RollupsTopic == "" {
		options.RollupsTopic = Topic(TopicIndexerFees, options.Environment)
	}
	return unlessStopped(ctx, followFees(ctx, options))
}

func followFees(ctx context.Context, options FeesOptions) error {
	deliver := func(fee Fee) {
		if !fee.Time.Before(options.Since) {
			options.OnFee(fee)
		}
	}
	past, err := readRolledUpFees(ctx, options, deliver)
	if err != nil {
		return err
	}
	input, err := newReader(options.Settings, options.QueriesTopic, options.Logger)
	if err != nil {
		return err
	}
	defer input.close()
	covered, _, err := past.coverageOf(ctx, input)
	if err != nil {
		return err
	}
	floor, err := input.at(ctx, options.Since)
	if err != nil {
		return err
	}
	rest := newRemainder(input, covered, options.Logger, func(record Record, query *Query, signer graph.Address) {
		for _, attempt := range query.Attempts {
			deliver(Fee{Signer: signer, Indexer: attempt.Indexer, Value: attempt.Fee, Time: record.Time})
		}
	})
	if err := rest.replay(ctx, floor); err != nil {
		return err
	}
	return rest.follow(ctx, rest.take, onceOrNothing(options.OnCaughtUp))
}

func readRolledUpFees(ctx context.Context, options FeesOptions, deliver func(Fee)) (history, error) {
	r, err := newReader(options.Settings, options.RollupsTopic, options.Logger)
	if err != nil {
		return history{}, err
	}
	defer r.close()
	ends, err := r.ends(ctx)
	if err != nil {
		return history{}, err
	}
	return readHistory(ctx, r, ends, options.Logger, deliver)
}
