// Package rollups sums the queries by hour, and reads those sums back together with
// the queries that are in none. Each query counts once: the only state is a coverage,
// committed in one transaction with the hours that it describes, and a writer fences
// all earlier ones before it reads that coverage.
package rollups

import (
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

	"graphgateway/internal/lib/clock"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/conn"
)

// Options are those of kafka.RollupOptions, with no default left to fill in.
type Options struct {
	Settings                                     conn.Settings
	Logger                                       *slog.Logger
	Queries, ClientFees, IndexerFees, IndexerQoS string // the topics
	ID                                           string // of the group and the transactions
	CloseDelay, Interval                         time.Duration
	OpenHour                                     bool
	Metrics                                      *Metrics
}

// closable returns the hour before which the clock lets hours be written.
func (o Options) closable(now time.Time) time.Time {
	if o.OpenHour {
		return hourOf(now).Add(time.Hour)
	}
	return hourOf(now.Add(-o.CloseDelay))
}

// Run is kafka.RunRollups.
func Run(ctx context.Context, options Options) error {
	options.Metrics.takeDuty()
	if err := createRollupTopics(ctx, options); err != nil {
		return cluster.UnlessStopped(ctx, err)
	}
	runCtx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	guard, err := guardTopics(runCtx, options, fail, options.Queries, options.ClientFees, options.IndexerFees, options.IndexerQoS)
	if err != nil {
		return cluster.UnlessStopped(ctx, err)
	}
	defer guard.stop()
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
	options.Logger.Info("rollups are standing by", "group", options.ID)
	for failures := (cluster.Outage{Logger: options.Logger, Activity: "joining the rollups' group"}); runCtx.Err() == nil; {
		if err := group.PollFetches(runCtx).Err(); err != nil {
			if failures.Failed(runCtx, err) {
				options.Metrics.errors.Inc()
			}
		}
	}
	return cluster.UnlessStopped(ctx, context.Cause(runCtx))
}

// joinRollupGroup elects as leader whoever is assigned the first partition of
// the indexer fees topic. The group reads nothing. It only keeps instances from
// fencing each other in turn; what makes two leaders safe is the fencing.
func joinRollupGroup(ctx context.Context, options Options, lead *leadership) (*kgo.Client, error) {
	topic, session := options.IndexerFees, options.Settings.SessionTimeout
	whenFirst := func(act func()) func(context.Context, *kgo.Client, map[string][]int32) {
		return func(_ context.Context, client *kgo.Client, partitions map[string][]int32) {
			client.PauseFetchTopics(topic)
			if slices.Contains(partitions[topic], 0) {
				act()
			}
		}
	}
	return options.Settings.NewClient(
		kgo.ConsumerGroup(options.ID),
		kgo.ConsumeTopics(topic),
		kgo.DisableAutoCommit(),
		kgo.SessionTimeout(session),
		kgo.RebalanceTimeout(session),
		kgo.HeartbeatInterval(session/5),
		kgo.OnPartitionsAssigned(func(assignCtx context.Context, client *kgo.Client, added map[string][]int32) {
			whenFirst(func() { lead.assume(ctx) })(assignCtx, client, added)
			if lead.held() {
				options.Metrics.takeDuty()
			} else {
				options.Metrics.standBy()
			}
		}),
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

func (l *leadership) held() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stop != nil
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
func leadRollups(ctx context.Context, options Options) error {
	options.Logger.Info("rollups are running here", "input", options.Queries)
	options.Metrics.leader.Set(1)
	defer options.Metrics.leader.Set(0)
	for failures := 1; ; failures++ {
		err := runTerm(ctx, options, func() { failures = 1 })
		if ctx.Err() != nil || errors.Is(err, errCoverageVersion) {
			return cluster.UnlessStopped(ctx, err)
		}
		options.Metrics.errors.Inc()
		options.Logger.Warn("rollups start over from the last that were written", "error", err)
		clock.Sleep(ctx, 10*conn.Backoff(failures))
	}
}

// createRollupTopics creates the missing output topics. Only the first
// partition is written, and the fees are the state and the bills, so they never expire.
func createRollupTopics(ctx context.Context, options Options) error {
	const clusterDefault = -1
	client, err := options.Settings.NewClient()
	if err != nil {
		return err
	}
	defer client.Close()
	failures := cluster.Outage{Logger: options.Logger, Activity: "creating the rollup topics"}
	for _, topic := range []string{options.ClientFees, options.IndexerFees, options.IndexerQoS} {
		settings := map[string]*string{"cleanup.policy": new("delete")}
		if topic != options.IndexerQoS {
			settings["retention.ms"], settings["retention.bytes"] = new("-1"), new("-1")
		}
		for {
			_, err := cluster.DescribeTopic(ctx, client, topic, false)
			if errors.Is(err, kerr.UnknownTopicOrPartition) {
				_, err = kadm.NewClient(client).CreateTopic(ctx, 1, clusterDefault, settings, topic)
			}
			if err == nil {
				break
			}
			if !failures.Failed(ctx, fmt.Errorf("%s: %w", topic, err)) {
				return ctx.Err()
			}
			options.Metrics.errors.Inc()
		}
	}
	return nil
}
