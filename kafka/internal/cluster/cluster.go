// Package cluster asks a cluster about its topics, and reads them through outages.
// A Reader delivers only committed records, and after a Seek each of them once, in
// its partition's order, unless the broker loses its log's end.
// Readers and Outages belong to one goroutine each.
package cluster

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"graphgateway/internal/lib/clock"
	"graphgateway/kafka/internal/conn"
)

// RequestTimeout bounds one try of a request.
const RequestTimeout = 30 * time.Second

// Offsets holds an offset for each partition of a topic; a missing one is 0.
type Offsets map[int32]int64

// Capped lowers each offset to its limit.
func (o Offsets) Capped(limits Offsets) Offsets {
	for partition, offset := range o {
		o[partition] = min(offset, limits[partition])
	}
	return o
}

// Exceed reports whether any offset is above its limit, where there is one.
func (o Offsets) Exceed(limits Offsets) bool {
	for partition, limit := range limits {
		if o[partition] > limit {
			return true
		}
	}
	return false
}

// Layout is a topic's identity and the leader of each partition, -1 for none.
type Layout struct {
	ID      [16]byte // zero before Kafka 2.8
	Leaders map[int32]int32
}

// Partitions returns them in order.
func (l Layout) Partitions() []int32 { return slices.Sorted(maps.Keys(l.Leaders)) }

// DescribeTopic asks the cluster, not the client's cache.
func DescribeTopic(ctx context.Context, client *kgo.Client, topic string, create bool) (Layout, error) {
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &topic}}
	request.AllowAutoTopicCreation = create
	response, err := request.RequestWith(ctx, client)
	if err != nil {
		return Layout{}, err
	}
	if len(response.Topics) != 1 {
		return Layout{}, errors.New("the broker's answer is not about the topic that was asked for")
	}
	found := response.Topics[0]
	layout := Layout{ID: found.TopicID, Leaders: map[int32]int32{}}
	for _, partition := range found.Partitions {
		layout.Leaders[partition.Partition] = partition.Leader
	}
	return layout, kerr.ErrorForCode(found.ErrorCode)
}

// ToOffsets takes the result of one of kadm's List…Offsets for one topic.
func ToOffsets(listed kadm.ListedOffsets, err error) (Offsets, error) {
	if err == nil {
		err = listed.Error()
	}
	found := Offsets{}
	listed.Each(func(o kadm.ListedOffset) { found[o.Partition] = o.Offset })
	return found, err
}

// UnlessStopped drops an error that only says that the caller asked to stop.
func UnlessStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		err = nil
	}
	return err
}

// OrDiscard replaces a nil logger.
func OrDiscard(logger *slog.Logger) *slog.Logger {
	return cmp.Or(logger, slog.New(slog.DiscardHandler))
}

// Outage paces the retries of one loop and keeps them from flooding the log.
type Outage struct {
	Logger   *slog.Logger
	Activity string
	failures int
	since    time.Time
	loggedAt time.Time
}

// Failed waits before the next try, and reports false if ctx ended.
func (o *Outage) Failed(ctx context.Context, err error) bool {
	const (
		routine  = time.Second // a topic being created or a leader moving takes no longer
		logEvery = 30 * time.Second
	)
	if ctx.Err() != nil {
		return false
	}
	if o.failures == 0 {
		o.since = time.Now()
	}
	o.failures++
	if time.Since(o.since) >= routine && time.Since(o.loggedAt) >= logEvery {
		o.Logger.Warn(o.Activity+" is failing, and will be retried", "error", err)
		o.loggedAt = time.Now()
	}
	return clock.Sleep(ctx, conn.Backoff(o.failures))
}

// Ended notes a success.
func (o *Outage) Ended() {
	if !o.loggedAt.IsZero() {
		o.Logger.Info(o.Activity + " works again")
	}
	o.failures, o.loggedAt = 0, time.Time{}
}
