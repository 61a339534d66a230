// Package producer sends batches so that a broker stores each once, across restarts.
// The caller keeps one batch in flight, syncs its Placement to the spool before
// Send, and after any doubt sends it again under the same one. A batch is stored
// twice only if its acknowledgement is lost and the broker forgets the producer
// (producer.id.expiration.ms) before the next try, or if the spool is rolled back.
package producer

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"graphgateway/internal/lib/spool"
	"graphgateway/kafka/internal/cluster"
)

// MaxRecords bounds a batch.
const MaxRecords = 1 << 14

// ErrPlacementVoid means that the broker did not take a batch and never will at that placement.
var ErrPlacementVoid = errors.New("the batch needs a new producer id")

// Placement is a batch's identity in Kafka's idempotent protocol: a broker that
// is sent the same one twice stores the batch once. It is saved in the spool
// before the batch is sent, so this holds across restarts too.
type Placement struct {
	TopicID    [16]byte
	ProducerID int64
	Epoch      int16
	Partition  int32
	Sequence   int32
}

// Encode returns the note to keep in the spool.
func (p Placement) Encode() []byte {
	note, _ := binary.Append(nil, binary.BigEndian, p) // fails only for a type of no fixed size
	return note
}

// ParsePlacement reads a note, and reports false if there is none.
func ParsePlacement(note []byte) (p Placement, ok bool) {
	_, err := binary.Decode(note, binary.BigEndian, &p)
	return p, err == nil
}

// Producer sends batches to one topic. It makes its own produce requests because
// kgo's producer cannot resume another process's id and sequence numbers.
type Producer struct {
	Client     *kgo.Client
	Compressor kgo.Compressor // nil for none
	Topic      string
	Ordered    bool // use one partition, so that a key's records stay in order

	layout    cluster.Layout
	layoutAt  time.Time // zero if it must be fetched again
	id        int64
	epoch     int16
	sequences map[int32]int32 // next, by partition; nil if there is no id
	turn      int

	// A batch's stages, kept for the next one.
	plain, encoded []byte
	packed         bytes.Buffer
}

// Place chooses where the next batch goes.
func (p *Producer) Place(ctx context.Context) (Placement, error) {
	ctx, cancel := context.WithTimeout(ctx, cluster.RequestTimeout)
	defer cancel()
	if err := p.refreshLayout(ctx); err != nil {
		return Placement{}, err
	}
	partitions := slices.DeleteFunc(p.layout.Partitions(), func(partition int32) bool { return p.layout.Leaders[partition] < 0 })
	if len(partitions) == 0 {
		p.layoutAt = time.Time{}
		return Placement{}, kerr.LeaderNotAvailable
	}
	if !p.Ordered {
		p.turn++
	}
	partition := partitions[p.turn%len(partitions)]
	if p.sequences == nil || p.sequences[partition] > math.MaxInt32-MaxRecords {
		if err := p.newID(ctx); err != nil {
			return Placement{}, err
		}
	}
	return Placement{p.layout.ID, p.id, p.epoch, partition, p.sequences[partition]}, nil
}

func (p *Producer) refreshLayout(ctx context.Context) error {
	if time.Since(p.layoutAt) < time.Minute {
		return nil
	}
	layout, err := cluster.DescribeTopic(ctx, p.Client, p.Topic, true)
	if err != nil {
		return err
	}
	if layout.ID != p.layout.ID {
		p.sequences = nil
	}
	p.layout, p.layoutAt = layout, time.Now()
	return nil
}

func (p *Producer) newID(ctx context.Context) error {
	response, err := kmsg.NewPtrInitProducerIDRequest().RequestWith(ctx, p.Client)
	if err == nil {
		err = kerr.ErrorForCode(response.ErrorCode)
	}
	if err != nil {
		return fmt.Errorf("getting a producer id: %w", err)
	}
	p.id, p.epoch, p.sequences = response.ProducerID, response.ProducerEpoch, map[int32]int32{}
	return nil
}

// Send makes one try. After an error, the batch may be stored or not.
func (p *Producer) Send(ctx context.Context, place Placement, records []spool.Record) error {
	ctx, cancel := context.WithTimeout(ctx, cluster.RequestTimeout)
	defer cancel()
	if err := p.refreshLayout(ctx); err != nil {
		return err
	}
	leader, exists := p.layout.Leaders[place.Partition]
	if !exists || place.TopicID != p.layout.ID {
		p.layoutAt = time.Time{}
		return fmt.Errorf("%w: the topic was replaced", ErrPlacementVoid)
	}
	var err error = kerr.LeaderNotAvailable
	if leader >= 0 {
		err = p.request(ctx, leader, place, records)
	}
	switch {
	case err == nil, errors.Is(err, kerr.DuplicateSequenceNumber):
		if p.sequences != nil && place.ProducerID == p.id {
			p.sequences[place.Partition] = place.Sequence + int32(len(records))
		}
		return nil
	case errors.Is(err, kerr.OutOfOrderSequenceNumber), errors.Is(err, kerr.UnknownProducerID),
		errors.Is(err, kerr.InvalidProducerEpoch), errors.Is(err, kerr.InvalidProducerIDMapping):
		p.sequences = nil
		return fmt.Errorf("%w: %w", ErrPlacementVoid, err)
	case !IsRefusal(err):
		p.layoutAt = time.Time{}
	}
	return err
}

func (p *Producer) request(ctx context.Context, leader int32, place Placement, records []spool.Record) error {
	request := kmsg.NewPtrProduceRequest()
	request.Acks = -1
	request.Topics = []kmsg.ProduceRequestTopic{{
		Topic:      p.Topic,
		TopicID:    place.TopicID,
		Partitions: []kmsg.ProduceRequestTopicPartition{{Partition: place.Partition, Records: p.encodeBatch(place, records)}},
	}}
	response, err := request.RequestWith(ctx, p.Client.Broker(int(leader)))
	if err != nil {
		p.encoded = nil // the client may still be reading it
		return err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return errors.New("the broker's answer is not about the partition that was written")
	}
	return kerr.ErrorForCode(response.Topics[0].Partitions[0].ErrorCode)
}

// encodeBatch returns a record batch in Kafka's format 2, valid until the next call.
func (p *Producer) encodeBatch(place Placement, records []spool.Record) []byte {
	const lengthEnd, checksumEnd, headerSize = 12, 21, 61
	batch := kmsg.RecordBatch{
		PartitionLeaderEpoch: -1,
		Magic:                2,
		LastOffsetDelta:      int32(len(records) - 1),
		FirstTimestamp:       records[0].Time.UnixMilli(),
		ProducerID:           place.ProducerID,
		ProducerEpoch:        place.Epoch,
		FirstSequence:        place.Sequence,
		NumRecords:           int32(len(records)),
	}
	size := 0
	for _, record := range records {
		size += len(record.Key) + len(record.Value) + 16
		batch.MaxTimestamp = max(batch.MaxTimestamp, record.Time.UnixMilli())
	}
	batch.Records = slices.Grow(p.plain[:0], size)
	var scratch []byte
	for i, record := range records {
		entry := kmsg.Record{
			TimestampDelta64: record.Time.UnixMilli() - batch.FirstTimestamp,
			OffsetDelta:      int32(i),
			Key:              record.Key,
			Value:            record.Value,
		}
		scratch = entry.AppendTo(scratch[:0])
		body := scratch[1:] // after the length, which was left zero
		batch.Records = append(binary.AppendVarint(batch.Records, int64(len(body))), body...)
	}
	if p.plain = batch.Records; p.Compressor != nil {
		p.packed.Reset()
		if packed, codec := p.Compressor.Compress(&p.packed, batch.Records); codec > 0 && len(packed) < len(batch.Records) {
			batch.Records, batch.Attributes = packed, int16(codec)
		}
	}
	batch.Length = int32(headerSize - lengthEnd + len(batch.Records))
	out := batch.AppendTo(p.encoded[:0])
	p.encoded = out
	binary.BigEndian.PutUint32(out[checksumEnd-4:], crc32.Checksum(out[checksumEnd:], crc32.MakeTable(crc32.Castagnoli)))
	return out
}

// IsRefusal reports whether the records themselves are at fault.
func IsRefusal(err error) bool {
	return errors.Is(err, kerr.MessageTooLarge) || errors.Is(err, kerr.RecordListTooLarge) ||
		errors.Is(err, kerr.InvalidRecord) || errors.Is(err, kerr.InvalidTimestamp)
}
