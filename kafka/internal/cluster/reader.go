package cluster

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

	"graphgateway/kafka/internal/conn"
)

const (
	// MissingTopicPoll is how often to look for a topic that does not exist yet.
	MissingTopicPoll = 400 * time.Millisecond
	layoutPoll       = time.Second
	currentEvery     = 5 * time.Second
	fetchBytes       = 1 << 20
)

// Record is kafka.Record.
type Record struct {
	Key, Value []byte
	Time       time.Time
	Partition  int32
	Offset     int64
}

// Reader reads the committed records of all partitions of one topic, outside
// any group, and knows how far it has come. A missing topic is an empty one.
type Reader struct {
	settings conn.Settings
	consumer *kgo.Client
	client   *kgo.Client // for all else, which would queue behind the consumer's waiting fetch
	admin    *kadm.Client
	Topic    string
	outage   Outage
	// Impatient makes a failure an error. Otherwise every method retries until ctx ends.
	Impatient bool
	// OnFailure, if set, is called for each failed try that is repeated.
	OnFailure func()
	// OnExpired, if set, is told of offsets that retention removed before they
	// were read. Its error is returned by the method that noticed.
	OnExpired func(partition int32, offsets int64) error

	Layout   Layout
	layoutAt time.Time
	Next     Offsets // of the partitions being fetched; nil before Seek
	identity Identity
	starts   Offsets // as last seen, on a broker without topic ids
}

// NewReader returns a reader that fetches nothing before Seek.
func NewReader(settings conn.Settings, topic string, logger *slog.Logger) (*Reader, error) {
	r := &Reader{settings: settings, Topic: topic, outage: Outage{Logger: logger.With("topic", topic), Activity: "reading from Kafka"}}
	return r, r.connect()
}

// connect starts with new clients, since a client never gets over a replaced topic.
func (r *Reader) connect() error {
	consumer, err := r.settings.NewClient(
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(), // they take offsets, so they show progress
		kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()),
		kgo.DisableFetchSessions(), // they save little on one topic, and the client's Close races with their fetches
		kgo.FetchMaxBytes(fetchBytes),
		kgo.FetchMaxPartitionBytes(fetchBytes),
		kgo.FetchMaxWait(500*time.Millisecond), // a partition that is added waits for the fetch under way
	)
	if err != nil {
		return err
	}
	client, err := r.settings.NewClient()
	if err != nil {
		consumer.Close()
		return err
	}
	r.Close()
	r.consumer, r.client, r.admin = consumer, client, kadm.NewClient(client)
	r.Layout, r.layoutAt, r.Next, r.identity, r.starts = Layout{}, time.Time{}, nil, Identity{}, nil
	return nil
}

// Close ends its connections.
func (r *Reader) Close() {
	if r.client != nil {
		r.consumer.Close()
		r.client.Close()
	}
}

// Exists reports whether the topic has been seen.
func (r *Reader) Exists() bool { return len(r.Layout.Leaders) > 0 }

func (r *Reader) retry(ctx context.Context, try func(context.Context) error) error {
	for {
		tryCtx, cancel := context.WithTimeout(ctx, RequestTimeout)
		err := try(tryCtx)
		cancel()
		if err == nil {
			r.outage.Ended()
			return nil
		}
		if r.Impatient || errors.Is(err, ErrTopicReplaced) {
			return fmt.Errorf("%s: %w", r.Topic, err)
		}
		if !r.failed(ctx, err) {
			return ctx.Err()
		}
	}
}

func (r *Reader) failed(ctx context.Context, err error) bool {
	if r.OnFailure != nil && ctx.Err() == nil {
		r.OnFailure()
	}
	return r.outage.Failed(ctx, err)
}

// refreshLayout makes one try to notice a new topic or partition.
func (r *Reader) refreshLayout(ctx context.Context) error {
	layout, err := DescribeTopic(ctx, r.client, r.Topic, false)
	switch {
	case errors.Is(err, kerr.UnknownTopicOrPartition):
		// Keep any known layout: a broker that has just started may not know the topic yet.
	case err != nil:
		return err
	default:
		r.Layout = layout
	}
	r.layoutAt = time.Now()
	if r.Next != nil {
		r.assign(nil)
	}
	return nil
}

// list returns an offset for every partition, by one of kadm's List…Offsets.
func (r *Reader) list(ctx context.Context, by func(context.Context, ...string) (kadm.ListedOffsets, error)) (found Offsets, err error) {
	err = r.retry(ctx, func(ctx context.Context) (err error) {
		if err = r.confirm(ctx); err != nil || !r.Exists() {
			return err
		}
		if found, err = ToOffsets(by(ctx, r.Topic)); err == nil && len(found) != len(r.Layout.Leaders) {
			return errors.New("the topic's partitions are changing")
		}
		return err
	})
	return found, err
}

// Ends returns the offsets below which every transaction is decided.
func (r *Reader) Ends(ctx context.Context) (Offsets, error) {
	return r.ends(ctx, r.admin.ListCommittedOffsets)
}

// Written returns the very ends, which undecided transactions are below too.
func (r *Reader) Written(ctx context.Context) (Offsets, error) {
	return r.ends(ctx, r.admin.ListEndOffsets)
}

// ends also notices a log that has become shorter than what was read of it.
func (r *Reader) ends(ctx context.Context, by func(context.Context, ...string) (kadm.ListedOffsets, error)) (Offsets, error) {
	ends, err := r.list(ctx, by)
	if err != nil || !r.Next.Exceed(ends) {
		return ends, err
	}
	if err := r.retry(ctx, func(ctx context.Context) error { return r.identify(ctx, true) }); err != nil {
		return nil, err
	}
	r.outage.Logger.Error("Kafka has lost the newest records of a topic; reading on from its present end", "read_to", r.Next, "end", ends)
	for partition, end := range ends {
		r.Next[partition] = min(r.Next[partition], end)
	}
	r.Seek(r.Next)
	return ends, nil
}

// At returns the first offsets whose records are no older than t.
func (r *Reader) At(ctx context.Context, t time.Time) (Offsets, error) {
	if t.UnixMilli() <= 0 {
		return r.list(ctx, r.admin.ListStartOffsets)
	}
	// Where no record is that new, kadm asks for the end afterwards, and so would skip one that has just arrived.
	ends, err := r.Ends(ctx)
	if err != nil {
		return nil, err
	}
	found, err := r.list(ctx, func(ctx context.Context, topics ...string) (kadm.ListedOffsets, error) {
		return r.admin.ListOffsetsAfterMilli(ctx, t.UnixMilli(), topics...)
	})
	return found.Capped(ends), err
}

// Seek starts or restarts fetching. Partitions that appear later are read from their start.
func (r *Reader) Seek(from Offsets) {
	if len(r.Next) > 0 {
		r.consumer.RemoveConsumePartitions(map[string][]int32{r.Topic: r.Layout.Partitions()})
	}
	r.Next = Offsets{}
	r.assign(from)
}

func (r *Reader) assign(from Offsets) {
	added := map[int32]kgo.Offset{}
	for partition := range r.Layout.Leaders {
		if _, fetching := r.Next[partition]; !fetching {
			r.Next[partition] = from[partition]
			added[partition] = kgo.NewOffset().At(from[partition])
		}
	}
	if len(added) > 0 {
		r.consumer.AddConsumePartitions(map[string]map[int32]kgo.Offset{r.Topic: added})
	}
}

// Reached reports whether every partition has been read to its end.
func (r *Reader) Reached(ends Offsets) bool {
	for partition, end := range ends {
		if r.Next[partition] < end {
			return false
		}
	}
	return true
}

// Poll delivers the records that arrive first, waiting at most wait for them.
func (r *Reader) Poll(ctx context.Context, wait time.Duration, deliver func(Record)) (fetched int, err error) {
	interval := layoutPoll
	if !r.Exists() {
		interval = MissingTopicPoll
	}
	if time.Since(r.layoutAt) >= interval {
		if err := r.retry(ctx, r.confirm); err != nil {
			return 0, err
		}
	}
	pollCtx, cancel := context.WithTimeout(ctx, min(wait, interval))
	defer cancel()
	fetches := r.consumer.PollFetches(pollCtx)
	failure := fetches.Err()
	if pollCtx.Err() != nil {
		failure = nil
	}
	if fetched = fetches.NumRecords(); fetched > 0 {
		if err := r.accept(ctx, fetches, deliver); err != nil {
			return 0, err
		}
	}
	if failure != nil {
		if r.Impatient {
			return fetched, fmt.Errorf("%s: %w", r.Topic, failure)
		}
		r.failed(ctx, failure)
	}
	return fetched, ctx.Err()
}

// accept delivers records once it is sure of their topic: before Kafka 3.1 a fetch
// goes by name, and takes the old offsets to a new topic.
func (r *Reader) accept(ctx context.Context, fetches kgo.Fetches, deliver func(Record)) (err error) {
	if err := r.retry(ctx, r.confirm); err != nil {
		return err
	}
	fetches.EachPartition(func(p kgo.FetchTopicPartition) {
		if err == nil && r.OnExpired != nil && len(p.Records) > 0 {
			err = r.expire(p.Partition, min(p.LogStartOffset, p.Records[0].Offset))
		}
		if err != nil {
			return
		}
		var last *Record
		for _, fetched := range p.Records {
			if fetched.Offset < r.Next[p.Partition] {
				continue // the client started over after the log was cut short
			}
			r.Next[p.Partition] = fetched.Offset + 1
			if fetched.Attrs.IsControl() {
				continue
			}
			last = &Record{Key: fetched.Key, Value: fetched.Value, Time: fetched.Timestamp, Partition: p.Partition, Offset: fetched.Offset}
			if len(r.identity.Landmarks) == 0 {
				r.identity.note(*last)
			}
			deliver(*last)
		}
		if last != nil {
			r.identity.note(*last)
		}
	})
	return err
}

// expire moves up to the start of a partition's log.
func (r *Reader) expire(partition int32, start int64) error {
	lost := start - r.Next[partition]
	if lost <= 0 {
		return nil
	}
	if r.Next[partition] = start; r.OnExpired == nil {
		return nil
	}
	return r.OnExpired(partition, lost)
}

// Advance polls once on the way to ends.
func (r *Reader) Advance(ctx context.Context, ends Offsets, deliver func(Record)) error {
	fetched, err := r.Poll(ctx, time.Second, deliver)
	if fetched > 0 || err != nil {
		return err
	}
	var starts Offsets
	if starts, err = r.At(ctx, time.Time{}); err != nil {
		return err
	}
	for partition, end := range ends {
		if err == nil && r.Next[partition] < end {
			err = r.expire(partition, starts[partition])
		}
		if err == nil && r.Next[partition] < end {
			err = r.retry(ctx, func(ctx context.Context) error { return r.skipGap(ctx, partition, end) })
		}
	}
	return err
}

// ReadTo delivers every record below ends, and perhaps some after them.
func (r *Reader) ReadTo(ctx context.Context, ends Offsets, deliver func(Record)) error {
	for !r.Reached(ends) {
		if err := r.Advance(ctx, ends, deliver); err != nil {
			return err
		}
	}
	return nil
}

// skipGap passes offsets that compaction has emptied. The client passes them
// silently, which looks the same as a slow broker.
func (r *Reader) skipGap(ctx context.Context, partition int32, end int64) error {
	if err := r.confirm(ctx); err != nil {
		return err
	}
	got, err := r.fetch(ctx, partition, r.Next[partition], fetchBytes)
	switch {
	case errors.Is(err, kerr.OffsetOutOfRange): // the next Advance finds the new start
	case err != nil:
		return err
	case got.empty && got.LastStableOffset >= end:
		r.Next[partition] = max(r.Next[partition], end)
	case len(got.Records) == 0:
		r.Next[partition] = max(r.Next[partition], got.next)
	}
	return nil
}

type fetchResult struct {
	kgo.FetchPartition
	next  int64
	empty bool // not even a batch without records
}

// fetch asks a partition's leader for committed records, and gets a whole batch at least.
func (r *Reader) fetch(ctx context.Context, partition int32, offset int64, maxBytes int32) (got fetchResult, err error) {
	wanted := kmsg.NewFetchRequestTopicPartition()
	wanted.Partition, wanted.FetchOffset, wanted.PartitionMaxBytes = partition, offset, maxBytes
	request := kmsg.NewPtrFetchRequest()
	request.IsolationLevel = 1 // committed
	request.Topics = []kmsg.FetchRequestTopic{{Topic: r.Topic, TopicID: r.Layout.ID, Partitions: []kmsg.FetchRequestTopicPartition{wanted}}}
	response, err := request.RequestWith(ctx, r.client.Broker(int(r.Layout.Leaders[partition])))
	if err != nil {
		return got, err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return got, errors.New("the broker's answer is not about the partition that was read")
	}
	raw := &response.Topics[0].Partitions[0]
	options := kgo.ProcessFetchPartitionOpts{KeepControlRecords: true, Offset: offset, IsolationLevel: kgo.ReadCommitted()}
	got.FetchPartition, got.next = kgo.ProcessFetchPartition(options, raw, kgo.DefaultDecompressor(), nil)
	got.empty = len(raw.RecordBatches) == 0
	return got, got.Err
}

// Progress is told how far Follow has come. Either function may be nil.
type Progress struct {
	CaughtUp func() // once, at the end that the topic had at first
	Current  func() // every currentEvery, while an end that the brokers have just named is reached
}

// Follow delivers records until an error.
func (r *Reader) Follow(ctx context.Context, deliver func(Record), progress Progress) error {
	ends, err := r.Ends(ctx)
	if err == nil {
		err = r.ReadTo(ctx, ends, deliver)
	}
	if err == nil && progress.CaughtUp != nil {
		progress.CaughtUp()
	}
	for err == nil {
		next := time.Now().Add(currentEvery)
		// The very ends, since a transaction that hangs hides every record after it.
		if ends, err = r.Written(ctx); err == nil {
			err = r.ReadTo(ctx, ends, deliver)
		}
		// After a long way the ends are old, and say nothing about the present.
		if err == nil && progress.Current != nil && time.Since(next) < currentEvery {
			progress.Current()
		}
		for err == nil && time.Now().Before(next) {
			_, err = r.Poll(ctx, time.Until(next), deliver)
		}
	}
	return err
}
