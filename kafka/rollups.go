package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// rollupsID names the group and the transactions, before Topic adds the environment.
const rollupsID = "gateway_rollups"

// RollupOptions configures RunRollups.
type RollupOptions struct {
	Settings    Settings
	Environment string
	// CloseDelay is how long after its end an hour is written; two minutes by
	// default. Queries that arrive later go into further records for that hour.
	CloseDelay time.Duration
	// Interval is how often to write what is due; 30 seconds by default.
	Interval time.Duration
	// OpenHour writes the current hour too, a record every Interval. It is for
	// demonstrations: only FollowFees can add such rollups to the raw queries.
	OpenHour bool
	Logger   *slog.Logger
}

func (o RollupOptions) topic(name string) string { return Topic(name, o.Environment) }

// closable returns the hour before which the clock lets hours be written.
func (o RollupOptions) closable(now time.Time) time.Time {
	if o.OpenHour {
		return hourOf(now).Add(time.Hour)
	}
	return hourOf(now.Add(-o.CloseDelay))
}

// RunRollups writes the three hourly topics from TopicQueries until ctx ends,
// and then returns nil. It keeps nothing outside Kafka and may be killed at any
// point. Of several instances one works and the others stand by.
func RunRollups(ctx context.Context, options RollupOptions) error {
	options.Logger = orDiscard(options.Logger)
	options.CloseDelay = cmp.Or(options.CloseDelay, 2*time.Minute)
	options.Interval = cmp.Or(options.Interval, 30*time.Second)
	if err := checkEnvironment(options.Environment); err != nil {
		return err
	}
	if err := createRollupTopics(ctx, options); err != nil {
		return unlessStopped(ctx, err)
	}
	runCtx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	lead := &leadership{work: func(ctx context.Context) {
		if err := leadRollups(ctx, options); err != nil {
			fail(err)
		}
	}}
	defer lead.resign()
	group, err := joinRollupGroup(runCtx, options, lead)
	if err != nil {
		return err
	}
	defer leaveGroup(group)
	options.Logger.Info("rollups are standing by", "group", options.topic(rollupsID))
	for failures := (outage{logger: options.Logger, activity: "joining the rollups' group"}); runCtx.Err() == nil; {
		if err := group.PollFetches(runCtx).Err(); err != nil {
			failures.failed(runCtx, err)
		}
	}
	return unlessStopped(ctx, context.Cause(runCtx))
}

// joinRollupGroup elects as leader whoever is assigned the first partition of
// the indexer fees topic. The group reads nothing. It only keeps instances from
// fencing each other in turn; what makes two leaders safe is the fencing.
func joinRollupGroup(ctx context.Context, options RollupOptions, lead *leadership) (*kgo.Client, error) {
	topic := options.topic(TopicIndexerFees)
	whenFirst := func(act func()) func(context.Context, *kgo.Client, map[string][]int32) {
		return func(_ context.Context, client *kgo.Client, partitions map[string][]int32) {
			client.PauseFetchTopics(topic)
			if slices.Contains(partitions[topic], 0) {
				act()
			}
		}
	}
	return options.Settings.newClient(
		kgo.ConsumerGroup(options.topic(rollupsID)),
		kgo.ConsumeTopics(topic),
		kgo.DisableAutoCommit(),
		kgo.SessionTimeout(options.Settings.sessionTimeout),
		kgo.RebalanceTimeout(options.Settings.sessionTimeout),
		kgo.HeartbeatInterval(options.Settings.sessionTimeout/5),
		kgo.OnPartitionsAssigned(whenFirst(func() { lead.assume(ctx) })),
		kgo.OnPartitionsRevoked(whenFirst(lead.resign)),
		kgo.OnPartitionsLost(whenFirst(lead.resign)),
	)
}

// leaveGroup lets another instance take over at once, if the broker can be told.
func leaveGroup(group *kgo.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	_ = group.LeaveGroupContext(ctx) // otherwise the session times out
	group.Close()
}

// leadership runs work from assume until resign.
type leadership struct {
	work func(context.Context)

	mu      sync.Mutex
	stop    context.CancelFunc // nil while not leading
	working sync.WaitGroup
}

func (l *leadership) assume(ctx context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stop == nil {
		ctx, l.stop = context.WithCancel(ctx)
		l.working.Go(func() { l.work(ctx) })
	}
}

func (l *leadership) resign() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stop != nil {
		l.stop()
		l.working.Wait()
		l.stop = nil
	}
}

// leadRollups starts over from what Kafka holds after every failure, which
// settles any doubt about whether a transaction committed.
func leadRollups(ctx context.Context, options RollupOptions) error {
	options.Logger.Info("rollups are running here", "input", options.topic(TopicQueries))
	for failures := 1; ; failures++ {
		err := runTerm(ctx, options, func() { failures = 1 })
		if ctx.Err() != nil || errors.Is(err, errCoverageVersion) {
			return unlessStopped(ctx, err)
		}
		options.Logger.Warn("rollups start over from the last that were written", "error", err)
		sleep(ctx, 10*backoff(failures))
	}
}

// createRollupTopics creates the missing output topics. Only the first
// partition is written, and the indexer fees hold the state, so they never expire.
func createRollupTopics(ctx context.Context, options RollupOptions) error {
	client, err := options.Settings.newClient()
	if err != nil {
		return err
	}
	defer client.Close()
	failures := outage{logger: options.Logger, activity: "creating the rollup topics"}
	for _, name := range []string{TopicClientFees, TopicIndexerFees, TopicIndexerQoS} {
		settings := map[string]*string{"cleanup.policy": new("delete")}
		if name == TopicIndexerFees {
			settings["retention.ms"] = new("-1")
		}
		for {
			err := ensureTopic(ctx, client, options.topic(name), settings)
			if err == nil {
				break
			}
			if !failures.failed(ctx, fmt.Errorf("%s: %w", options.topic(name), err)) {
				return ctx.Err()
			}
		}
	}
	return nil
}

func ensureTopic(ctx context.Context, client *kgo.Client, topic string, settings map[string]*string) error {
	const clusterDefault = -1
	_, err := describeTopic(ctx, client, topic, false)
	if errors.Is(err, kerr.UnknownTopicOrPartition) {
		_, err = kadm.NewClient(client).CreateTopic(ctx, 1, clusterDefault, settings, topic)
	}
	return err
}
