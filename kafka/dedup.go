package kafka

import "hash/maphash"

const (
	dedupRecords         = 1 << 20 // shared equally by the partitions
	minDedupPerPartition = 1 << 14
)

// fingerprint stands for a record id. At 128 bits, two never collide in practice.
type fingerprint [2]uint64

type sighting struct {
	id     fingerprint
	offset int64
}

// dedup remembers the record ids in the last window offsets of each partition.
// The window is in offsets so that a replay decides as the first reading did.
type dedup struct {
	seeds  [2]maphash.Seed
	seen   map[fingerprint]int32 // sightings of each id
	recent map[int32][]sighting  // by partition, oldest first
}

func dedupWindow(partitions int) int64 {
	return int64(max(dedupRecords/max(partitions, 1), minDedupPerPartition))
}

func newDedup() *dedup {
	return &dedup{
		seeds:  [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
		seen:   map[fingerprint]int32{},
		recent: map[int32][]sighting{},
	}
}

// repeats notes a record and reports whether its id is remembered. The Rust
// gateway's records have no id, and are never repeats.
func (d *dedup) repeats(recordID string, record Record, window int64) bool {
	if recordID == "" {
		return false
	}
	recent := d.recent[record.Partition]
	for len(recent) > 0 && recent[0].offset < record.Offset-window {
		if d.seen[recent[0].id]--; d.seen[recent[0].id] == 0 {
			delete(d.seen, recent[0].id)
		}
		recent = recent[1:]
	}
	id := fingerprint{maphash.String(d.seeds[0], recordID), maphash.String(d.seeds[1], recordID)}
	d.recent[record.Partition] = append(recent, sighting{id, record.Offset})
	d.seen[id]++
	return d.seen[id] > 1
}
