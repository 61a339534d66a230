package rollups

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"graphgateway/internal/lib/clock"
	"graphgateway/kafka/internal/cluster"
	"graphgateway/kafka/internal/topics"
)

// guard watches the topics' settings.
type guard struct {
	options Options
	client  *kgo.Client
	topics  []string
	known   []topics.Problem
	faulty  atomic.Bool
	stop    func()
}

// guardTopics waits for the cluster, and returns an error for any fault. Then it
// looks again every Interval until stop. A later fault is only reported, since
// stopping would lose more, except that onCompacted, if set, is told when one
// more record could erase an hour.
func guardTopics(ctx context.Context, options Options, onCompacted func(error), names ...string) (*guard, error) {
	client, err := options.Settings.NewClient()
	if err != nil {
		return nil, err
	}
	g := &guard{options: options, client: client, topics: names}
	for outage := (cluster.Outage{Logger: options.Logger, Activity: "checking the topics' settings"}); ; {
		if err = g.look(ctx); err == nil {
			outage.Ended()
			err = g.refusal(func(topics.Problem) bool { return true })
			break
		}
		if !outage.Failed(ctx, err) {
			break
		}
	}
	if err != nil {
		client.Close()
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	g.stop = func() { cancel(); watching.Wait(); client.Close() }
	watching.Go(func() {
		for clock.Sleep(ctx, max(options.Interval, 100*time.Millisecond)) {
			_ = g.look(ctx) // the readers report outages
			err := g.refusal(func(p topics.Problem) bool { return p.Setting == topics.Compaction && p.Topic != options.Queries })
			if err != nil && onCompacted != nil {
				onCompacted(err)
			}
		}
	})
	return g, nil
}

// look logs the problems that are new.
func (g *guard) look(ctx context.Context) error {
	o := g.options
	roles := map[string]topics.Role{o.Queries: topics.Queries, o.ClientFees: topics.ClientFees, o.IndexerFees: topics.IndexerFees, o.IndexerQoS: topics.IndexerQoS}
	var problems []topics.Problem
	for _, topic := range g.topics {
		found, err := topics.Check(ctx, g.client, topic, roles[topic], o.Queries)
		if err != nil {
			return err
		}
		problems = append(problems, found...)
	}
	faults := 0
	for _, problem := range problems {
		if problem.Fault {
			faults++
		}
		switch {
		case slices.Contains(g.known, problem):
		case problem.Fault:
			o.Logger.Error("a topic's setting loses fees", "problem", problem.String())
		default:
			o.Logger.Warn("a topic's setting is a risk", "problem", problem.String())
		}
	}
	g.known = problems
	g.faulty.Store(faults > 0)
	o.Metrics.faults.Set(float64(faults))
	o.Metrics.risks.Set(float64(len(problems) - faults))
	return nil
}

// refusal joins the known faults that matter.
func (g *guard) refusal(matters func(topics.Problem) bool) (err error) {
	for _, problem := range g.known {
		if problem.Fault && matters(problem) {
			err = errors.Join(err, fmt.Errorf("the topic %s", problem))
		}
	}
	return err
}
