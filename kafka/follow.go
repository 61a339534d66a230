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
	"graphgateway/kafka/internal/cluster"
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
	// OnCurrent, if set, is called after OnCaughtUp and then about every five
	// seconds, each time the brokers have named the topic's end and it has been read.
	// It is not called while they are unreachable, or any partition is stuck.
	OnCurrent func()
	Logger    *slog.Logger
}

// Follow delivers a topic's committed records, each partition's in order, until
// ctx ends, and then returns nil. It waits out outages and a missing topic, and
// reads a topic that was deleted and created again from its start.
func Follow(ctx context.Context, options FollowOptions) error {
	options.Logger = cluster.OrDiscard(options.Logger)
	if options.OnCaughtUp != nil {
		options.OnCaughtUp = sync.OnceFunc(options.OnCaughtUp)
	}
	for {
		err := follow(ctx, options)
		if !errors.Is(err, cluster.ErrTopicReplaced) {
			return cluster.UnlessStopped(ctx, err)
		}
		options.Logger.Warn("reading a Kafka topic from its start", "error", err)
	}
}

func follow(ctx context.Context, options FollowOptions) error {
	r, err := cluster.NewReader(options.Settings.conn, options.Topic, options.Logger)
	if err != nil {
		return err
	}
	defer r.Close()
	from, err := r.At(ctx, options.From)
	if err != nil {
		return err
	}
	r.Seek(from)
	return r.Follow(ctx, func(record cluster.Record) { options.OnRecord(Record(record)) },
		cluster.Progress{CaughtUp: options.OnCaughtUp, Current: options.OnCurrent})
}

// FollowBlocklist calls set for each record of TopicBlocklist, with a nil rule
// for a removal, until ctx ends. A malformed record is logged and changes nothing.
func FollowBlocklist(ctx context.Context, settings Settings, environment string, logger *slog.Logger, set func(key string, rule *graph.BlockRule)) error {
	logger = cluster.OrDiscard(logger)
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
