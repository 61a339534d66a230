package kafka

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// TailOptions configures Tail.
type TailOptions struct {
	Settings    Settings
	Environment string
	// Topics are full names, or this package's Topic… names, which get the
	// environment. Empty means all of those, and so never a topic of API keys.
	Topics []string
	Follow bool // wait for new records, and wait out outages
	Out    io.Writer
	Logger *slog.Logger
}

// tailLine is one line of Tail's output.
type tailLine struct {
	Topic     string    `json:"topic"`
	Partition int32     `json:"partition"`
	Offset    int64     `json:"offset"`
	Time      time.Time `json:"time"`
	Key       any       `json:"key,omitempty"`
	Value     any       `json:"value"`
	Error     string    `json:"error,omitempty"` // why Value is raw
}

// Tail prints the topics' committed records from the start, as JSON lines. It
// returns at their end or, with Follow, when ctx ends.
func Tail(ctx context.Context, options TailOptions) error {
	options.Logger = orDiscard(options.Logger)
	tailCtx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var mu sync.Mutex
	out := json.NewEncoder(options.Out)
	out.SetEscapeHTML(false)

	var group errgroup.Group
	for topic, kind := range tailedTopics(options) {
		show := func(record Record) {
			line := renderRecord(topic, kind, record)
			mu.Lock()
			defer mu.Unlock()
			if err := out.Encode(line); err != nil {
				stop(err)
			}
		}
		group.Go(func() error {
			err := tailTopic(tailCtx, options, topic, show)
			if err != nil {
				stop(err)
			}
			return err
		})
	}
	stop(group.Wait())
	if err := context.Cause(tailCtx); err != context.Canceled { //nolint:errorlint // stop(nil) gives exactly this
		return unlessStopped(ctx, err)
	}
	return nil
}

// tailedTopics maps each full name to its name without the environment.
func tailedTopics(options TailOptions) map[string]string {
	known := []string{TopicQueries, TopicAttestations, TopicBlocklist, TopicRAVs, TopicClientFees, TopicIndexerFees, TopicIndexerQoS}
	names := options.Topics
	if len(names) == 0 {
		names = known
	}
	topics := map[string]string{}
	for _, name := range names {
		i := slices.IndexFunc(known, func(kind string) bool { return name == kind || name == Topic(kind, options.Environment) })
		if i < 0 {
			topics[name] = ""
		} else {
			topics[Topic(known[i], options.Environment)] = known[i]
		}
	}
	return topics
}

func tailTopic(ctx context.Context, options TailOptions, topic string, show func(Record)) error {
	if options.Follow {
		return Follow(ctx, FollowOptions{Settings: options.Settings, Topic: topic, OnRecord: show, Logger: options.Logger})
	}
	r, err := newReader(options.Settings, topic, options.Logger)
	if err != nil {
		return err
	}
	defer r.close()
	r.impatient = true
	from, err := r.at(ctx, time.Time{})
	if err != nil {
		return err
	}
	if !r.exists() && len(options.Topics) > 0 {
		options.Logger.Warn("the topic does not exist", "topic", topic)
	}
	ends, err := r.ends(ctx)
	if err != nil {
		return err
	}
	r.seek(from)
	return r.readTo(ctx, ends, show)
}
