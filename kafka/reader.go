package kafka

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	missingTopicPoll = 400 * time.Millisecond
	layoutPoll       = time.Second
	fetchBytes       = 1 << 20
)

var errTopicReplaced = errors.New("the topic was deleted and created again")

// reader reads the committed records of all partitions of one topic, outside
// any group, and knows how far it has come. A missing topic is an empty one.
type reader struct {
	client *kgo.Client
	admin  *kadm.Client
	topic  string
	outage outage
	// impatient makes a failure an error. Otherwise every method retries until ctx ends.
	impatient bool

	layout   topicLayout
	layoutAt time.Time
	next     offsets // of the partitions being fetched; nil before seek
}

func newReader(settings Settings, topic string, logger *slog.Logger) (*reader, error) {
	client, err := settings.newClient(
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(), // they take offsets, so they show progress
		kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()),
		kgo.FetchMaxBytes(fetchBytes),
		kgo.FetchMaxPartitionBytes(fetchBytes),
		kgo.FetchMaxWait(500*time.Millisecond), // a partition that is added waits for the fetch under way
	)
	if err != nil {
		return nil, err
	}
	return &reader{
		client: client,
		admin:  kadm.NewClient(client),
		topic:  topic,
		outage: outage{logger: logger.With("topic", topic), activity: "reading from Kafka"},
	}, nil
}

func (r *reader) close() { r.client.Close() }

func (r *reader) exists() bool { return len(r.layout.leaders) > 0 }

func (r *reader) retry(ctx context.Context, try func(context.Context) error) error {
	for {
		tryCtx, cancel := context.WithTimeout(ctx, requestTimeout)
		err := try(tryCtx)
		cancel()
		if err == nil {
			r.outage.ended()
			return nil
		}
		if r.impatient || errors.Is(err, errTopicReplaced) {
			return fmt.Errorf("%s: %w", r.topic, err)
		}
		if !r.outage.failed(ctx, err) {
			return ctx.Err()
		}
	}
}

// refreshLayout makes one try to notice a new topic or partition.
func (r *reader) refreshLayout(ctx context.Context) error {
	layout, err := describeTopic(ctx, r.client, r.topic, false)
	switch {
	case errors.Is(err, kerr.UnknownTopicOrPartition):
		// Keep any known layout: a broker that has just started may not know the topic yet.
	case err != nil:
		return err
	case r.exists() && layout.id != r.layout.id:
		return errTopicReplaced
	default:
		r.layout = layout
	}
	r.layoutAt = time.Now()
	if r.next != nil {
		r.assign(nil)
	}
	return nil
}

// list returns an offset for every partition, by one of kadm's List…Offsets.
func (r *reader) list(ctx context.Context, by func(context.Context, ...string) (kadm.ListedOffsets, error)) (found offsets, err error) {
	err = r.retry(ctx, func(ctx context.Context) (err error) {
		if err = r.refreshLayout(ctx); err != nil || !r.exists() {
			return err
		}
		if found, err = toOffsets(by(ctx, r.topic)); err == nil && len(found) != len(r.layout.leaders) {
			return errors.New("the topic's partitions are changing")
		}
		return err
	})
	return found, err
}

// ends returns the offsets below which every transaction is decided.
func (r *reader) ends(ctx context.Context) (offsets, error) {
	return r.list(ctx, r.admin.ListCommittedOffsets)
}

// at returns the first offsets whose records are no older than t.
func (r *reader) at(ctx context.Context, t time.Time) (offsets, error) {
	if t.UnixMilli() <= 0 {
		return r.list(ctx, r.admin.ListStartOffsets)
	}
	// Where no record is that new, kadm asks for the end afterwards, and so would skip one that has just arrived.
	ends, err := r.ends(ctx)
	if err != nil {
		return nil, err
	}
	found, err := r.list(ctx, func(ctx context.Context, topics ...string) (kadm.ListedOffsets, error) {
		return r.admin.ListOffsetsAfterMilli(ctx, t.UnixMilli(), topics...)
	})
	return found.capped(ends), err
}

// seek starts or restarts fetching. Partitions that appear later are read from their start.
func (r *reader) seek(from offsets) {
	if len(r.next) > 0 {
		r.client.RemoveConsumePartitions(map[string][]int32{r.topic: r.layout.partitions()})
	}
	r.next = offsets{}
	r.assign(from)
}

func (r *reader) assign(from offsets) {
	added := map[int32]kgo.Offset{}
	for partition := range r.layout.leaders {
		if _, fetching := r.next[partition]; !fetching {
			r.next[partition] = from[partition]
			added[partition] = kgo.NewOffset().At(from[partition])
		}
	}
	if len(added) > 0 {
		r.client.AddConsumePartitions(map[string]map[int32]kgo.Offset{r.topic: added})
	}
}

func (r *reader) reached(ends offsets) bool {
	for partition, end := range ends {
		if r.next[partition] < end {
			return false
		}
	}
	return true
}

// poll delivers the records that arrive first, waiting at most wait for them.
func (r *reader) poll(ctx context.Context, wait time.Duration, deliver func(Record)) (fetched int, err error) {
	interval := layoutPoll
	if !r.exists() {
		interval = missingTopicPoll
	}
	if time.Since(r.layoutAt) >= interval {
		if err := r.retry(ctx, r.refreshLayout); err != nil {
			return 0, err
		}
	}
	pollCtx, cancel := context.WithTimeout(ctx, min(wait, interval))
	defer cancel()
	fetches := r.client.PollFetches(pollCtx)
	for record := range fetches.RecordsAll() {
		fetched++
		if record.Offset < r.next[record.Partition] {
			continue // the client started over after the log was cut short
		}
		r.next[record.Partition] = record.Offset + 1
		if !record.Attrs.IsControl() {
			deliver(Record{Key: record.Key, Value: record.Value, Time: record.Timestamp, Partition: record.Partition, Offset: record.Offset})
		}
	}
	if err := fetches.Err(); err != nil && pollCtx.Err() == nil {
		if r.impatient {
			return fetched, fmt.Errorf("%s: %w", r.topic, err)
		}
		r.outage.failed(ctx, err)
	}
	return fetched, ctx.Err()
}

// advance polls once on the way to ends.
func (r *reader) advance(ctx context.Context, ends offsets, deliver func(Record)) error {
	fetched, err := r.poll(ctx, time.Second, deliver)
	if fetched > 0 || err != nil {
		return err
	}
	return r.retry(ctx, func(ctx context.Context) error {
		err := r.refreshLayout(ctx)
		for partition, end := range ends {
			if err == nil && r.next[partition] < end {
				err = r.skipGap(ctx, partition, end)
			}
		}
		return err
	})
}

// readTo delivers every record below ends, and perhaps some after them.
func (r *reader) readTo(ctx context.Context, ends offsets, deliver func(Record)) error {
	for !r.reached(ends) {
		if err := r.advance(ctx, ends, deliver); err != nil {
			return err
		}
	}
	return nil
}

// skipGap passes offsets that compaction or retention has emptied. The client
// passes them silently, which looks the same as a slow broker.
func (r *reader) skipGap(ctx context.Context, partition int32, end int64) error {
	starts, err := toOffsets(r.admin.ListStartOffsets(ctx, r.topic))
	if err != nil {
		return err
	}
	r.next[partition] = max(r.next[partition], starts[partition])

	wanted := kmsg.NewFetchRequestTopicPartition()
	wanted.Partition, wanted.FetchOffset, wanted.PartitionMaxBytes = partition, r.next[partition], fetchBytes
	request := kmsg.NewPtrFetchRequest()
	request.IsolationLevel = 1 // committed
	request.Topics = []kmsg.FetchRequestTopic{{Topic: r.topic, TopicID: r.layout.id, Partitions: []kmsg.FetchRequestTopicPartition{wanted}}}
	response, err := request.RequestWith(ctx, r.client.Broker(int(r.layout.leaders[partition])))
	if err != nil {
		return err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return errors.New("the broker's answer is not about the partition that was read")
	}
	raw := &response.Topics[0].Partitions[0]
	options := kgo.ProcessFetchPartitionOpts{KeepControlRecords: true, Offset: wanted.FetchOffset, IsolationLevel: kgo.ReadCommitted()}
	fetched, next := kgo.ProcessFetchPartition(options, raw, kgo.DefaultDecompressor(), nil)
	switch {
	case fetched.Err != nil:
		return fetched.Err
	case len(raw.RecordBatches) == 0 && raw.LastStableOffset >= end:
		r.next[partition] = max(r.next[partition], end)
	case len(fetched.Records) == 0:
		r.next[partition] = max(r.next[partition], next)
	}
	return nil
}
