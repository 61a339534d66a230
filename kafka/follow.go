package kafka

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/text"
)

// FollowOptions configures Follow. The callbacks run on Follow's goroutine.
type FollowOptions struct {
	Settings Settings
	Topic    string    // the full name
	From     time.Time // start at each partition's first record this new; zero for the start
	OnRecord func(Record)
	// OnCaughtUp, if set, is called once, after the records that the topic held
	// at the start. A missing topic holds none.
	OnCaughtUp func()
	Logger     *slog.Logger
}

// Follow delivers a topic's committed records, each partition's in order, until
// ctx ends, and then returns nil. It waits out outages and a missing topic, and
// reads a topic that was deleted and created again from its start.
func Follow(ctx context.Context, options FollowOptions) error {
	options.Logger = orDiscard(options.Logger)
	options.OnCaughtUp = onceOrNothing(options.OnCaughtUp)
	for {
		err := follow(ctx, options)
		if !errors.Is(err, errTopicReplaced) {
			return unlessStopped(ctx, err)
		}
		options.Logger.Warn("reading a Kafka topic from its start", "error", err)
	}
}

func follow(ctx context.Context, options FollowOptions) error {
	r, err := newReader(options.Settings, options.Topic, options.Logger)
	if err != nil {
		return err
	}
	defer r.close()
	from, err := r.at(ctx, options.From)
	if err != nil {
		return err
	}
	r.seek(from)
	return r.follow(ctx, options.OnRecord, options.OnCaughtUp)
}

// follow delivers records until an error, saying when it has passed the present end.
func (r *reader) follow(ctx context.Context, deliver func(Record), caughtUp func()) error {
	ends, err := r.ends(ctx)
	if err == nil {
		err = r.readTo(ctx, ends, deliver)
	}
	if err == nil {
		caughtUp()
	}
	for err == nil {
		_, err = r.poll(ctx, layoutPoll, deliver)
	}
	return err
}

func onceOrNothing(f func()) func() {
	if f == nil {
		return func() {}
	}
	return sync.OnceFunc(f)
}

// unlessStopped drops an error that only says that the caller asked to stop.
func unlessStopped(ctx context.Context, err error) error {
	select {
	case <-ctx.Done():
		return nil
	default:
		return err
	}
}

// FollowBlocklist calls set for each record of TopicBlocklist, with a nil rule
// for a removal, until ctx ends. A malformed record is logged and changes nothing.
func FollowBlocklist(ctx context.Context, settings Settings, environment string, logger *slog.Logger, set func(key string, rule *graph.BlockRule)) error {
	logger = orDiscard(logger)
	apply := func(record Record) {
		var rule *graph.BlockRule
		if len(record.Value) > 0 {
			if err := json.Unmarshal(record.Value, &rule); err != nil {
				logger.Warn("skipped a malformed blocklist record", "key", text.Clip(string(record.Key), 256),
					"partition", record.Partition, "offset", record.Offset, "error", text.Clip(err.Error(), 256))
				return
			}
		}
		set(string(record.Key), rule)
	}
	return Follow(ctx, FollowOptions{Settings: settings, Topic: Topic(TopicBlocklist, environment), OnRecord: apply, Logger: logger})
}
