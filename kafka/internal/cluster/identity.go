package cluster

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/fnv"
	"math"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
)

const maxLandmarks = 12

// ErrTopicReplaced stops a Reader until Reset, since its offsets no longer mean
// anything. It comes before any record of the new topic.
var ErrTopicReplaced = errors.New("the topic was deleted and created again")

// Identity tells a topic from another of the same name: by its id or, where the
// broker gives none, by whether records that were read are still in their places.
type Identity struct {
	ID        [16]byte
	Landmarks []Landmark // in the order of reading
}

// Landmark is a record that was read.
type Landmark struct {
	Partition int32
	Offset    int64
	Time      time.Time
	Digest    uint64
	serial    int
}

// digest is stored in the rollups' coverage, and so must not change.
func digest(at time.Time, key, value []byte) uint64 {
	hash := fnv.New64a()
	hash.Write(binary.BigEndian.AppendUint64(nil, uint64(at.UnixMilli())))
	hash.Write(key)
	hash.Write(value)
	return hash.Sum64()
}

// add keeps the first landmark, the last, and others ever further apart, so that
// some outlive both the expiry of a log's start and the loss of its end.
func (id *Identity) add(mark Landmark) {
	if n := len(id.Landmarks); n > 0 {
		mark.serial = id.Landmarks[n-1].serial + 1
	}
	id.Landmarks = append(id.Landmarks, mark)
	marks := id.Landmarks
	if len(marks) > maxLandmarks {
		spare, least := 0, math.Inf(1)
		for i := 1; i < len(marks)-1; i++ {
			if gap := float64(marks[i+1].serial-marks[i-1].serial) / float64(mark.serial-marks[i].serial); gap < least {
				spare, least = i, gap
			}
		}
		marks = slices.Delete(marks, spare, spare+1)
	}
	id.Landmarks = marks
}

func (id *Identity) note(record Record) {
	id.add(Landmark{Partition: record.Partition, Offset: record.Offset, Time: record.Time, Digest: digest(record.Time, record.Key, record.Value)})
}

// Identity describes the topic that has been read.
func (r *Reader) Identity() Identity {
	return Identity{r.identity.ID, slices.Clone(r.identity.Landmarks)}
}

// Expect makes any topic but the one described an ErrTopicReplaced.
func (r *Reader) Expect(identity Identity) {
	r.identity = Identity{ID: identity.ID}
	for _, mark := range identity.Landmarks {
		r.identity.add(mark)
	}
}

// confirm makes one try to learn the layout, and that the topic is the one read so far.
func (r *Reader) confirm(ctx context.Context) error { return r.identify(ctx, false) }

// identify is confirm, with what to conclude if neither ids nor landmarks can tell.
func (r *Reader) identify(ctx context.Context, suspect bool) error {
	if err := r.refreshLayout(ctx); err != nil || !r.Exists() {
		return err
	}
	if none := [16]byte{}; r.identity.ID != none && r.Layout.ID != none {
		if r.identity.ID != r.Layout.ID {
			return ErrTopicReplaced
		}
		return nil
	}
	switch err := r.findLandmark(ctx, suspect); {
	case errors.Is(err, kerr.UnknownTopicOrPartition):
		return nil // deleted, and nothing has taken its place
	case err != nil:
		return err
	}
	r.identity.ID = r.Layout.ID
	return nil
}

// findLandmark is content with one. If only newer ones are missing, the log lost its end.
func (r *Reader) findLandmark(ctx context.Context, suspect bool) error {
	starts, err := ToOffsets(r.admin.ListStartOffsets(ctx, r.Topic))
	if err != nil {
		return err
	}
	for partition, start := range starts {
		suspect = suspect || start == 0 && r.starts[partition] > 0
	}
	missing := false
	for i, mark := range slices.Backward(r.identity.Landmarks) {
		if mark.Offset < starts[mark.Partition] {
			continue // expired
		}
		found, known, err := r.visit(ctx, mark)
		if err != nil {
			return err
		}
		if found {
			if missing {
				r.outage.Logger.Error("Kafka has lost the newest records of a topic; some that took their offsets may go unread")
				r.identity.Landmarks = r.identity.Landmarks[:i+1]
			}
			r.starts = starts
			return nil
		}
		missing = missing || known
	}
	if missing || suspect {
		return ErrTopicReplaced
	}
	r.starts = starts
	return nil
}

// visit looks for a landmark. Nothing is known if compaction has emptied its offset.
func (r *Reader) visit(ctx context.Context, mark Landmark) (found, known bool, err error) {
	if _, exists := r.Layout.Leaders[mark.Partition]; !exists {
		return false, true, nil
	}
	got, err := r.fetch(ctx, mark.Partition, mark.Offset, 1)
	if errors.Is(err, kerr.OffsetOutOfRange) { // past the end, or just expired
		ends, err := ToOffsets(r.admin.ListEndOffsets(ctx, r.Topic))
		return false, ends[mark.Partition] <= mark.Offset, err
	}
	if err != nil {
		return false, false, err
	}
	if len(got.Records) == 0 || got.Records[0].Offset != mark.Offset {
		return false, got.HighWatermark <= mark.Offset, nil
	}
	record := got.Records[0]
	return digest(record.Timestamp, record.Key, record.Value) == mark.Digest, true, nil
}

// Reset forgets the topic that was replaced, as if the Reader were new. It reports
// whether the new one may hold the old one's records too, as after a migration.
func (r *Reader) Reset(ctx context.Context) (copied bool, err error) {
	marks := r.identity.Landmarks
	if err := r.connect(); err != nil || len(marks) == 0 {
		return true, err
	}
	if copied, err = r.holdsCopy(ctx, marks); err != nil {
		return false, err
	}
	return copied, r.connect()
}

// holdsCopy looks for records from before all landmarks, or for two of them at any
// offset. One alone may have been sent again because its acknowledgement was lost.
func (r *Reader) holdsCopy(ctx context.Context, marks []Landmark) (copied bool, err error) {
	const disorder = time.Hour // of the timestamps in a topic
	byTime := func(a, b Landmark) int { return a.Time.Compare(b.Time) }
	starts, startErr := r.At(ctx, time.Time{})
	from, fromErr := r.At(ctx, slices.MinFunc(marks, byTime).Time.Add(-disorder))
	to, toErr := r.At(ctx, slices.MaxFunc(marks, byTime).Time.Add(disorder))
	if err := errors.Join(startErr, fromErr, toErr); err != nil {
		return false, err
	}
	for partition, start := range starts {
		if from[partition] > start {
			return true, nil
		}
	}
	sought := map[uint64]bool{}
	for _, mark := range marks {
		sought[mark.Digest] = true
	}
	enough := max(len(sought)-2, 0)
	r.Seek(from)
	for err == nil && len(sought) > enough && !r.Reached(to) {
		err = r.Advance(ctx, to, func(record Record) { delete(sought, digest(record.Time, record.Key, record.Value)) })
	}
	return len(sought) <= enough, err
}
