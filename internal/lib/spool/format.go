package spool

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"time"
)

// Both kinds of file start with a header: a magic text and a version byte.
// Integers are big-endian, and checksums are CRC-32 of all that follows them.
//
//	segment: header, frames
//	frame:   0xFF, checksum u32, Unix ms i64, key size u16, value size u32, key, value
//	cursor:  header, checksum u32, segment u64, offset u64, claimed u32, note size u8, note
const (
	magic      = "gwspool"
	version    = 1
	header     = magic + string(rune(version))
	headerSize = int64(len(header))

	frameMark     = 0xFF // never in UTF-8, so a stranger's text cannot pose as a frame
	frameOverhead = 19
	maxFrame      = 1 << 20
	maxKey        = 1<<16 - 1

	cursorSize = 256 // within one sector, so that a write is all or nothing
	noteStart  = len(header) + 25
)

// Record is one entry of a queue. Its time is kept to the millisecond.
type Record struct {
	Time       time.Time
	Key, Value []byte
}

func (r Record) frameSize() int { return frameOverhead + len(r.Key) + len(r.Value) }

func appendFrame(out []byte, r Record) []byte {
	start := len(out)
	out = append(out, frameMark, 0, 0, 0, 0)
	out = binary.BigEndian.AppendUint64(out, uint64(r.Time.UnixMilli()))
	out = binary.BigEndian.AppendUint16(out, uint16(len(r.Key)))
	out = binary.BigEndian.AppendUint32(out, uint32(len(r.Value)))
	out = append(append(out, r.Key...), r.Value...)
	binary.BigEndian.PutUint32(out[start+1:], crc32.ChecksumIEEE(out[start+5:]))
	return out
}

// parseFrame reads the frame that data starts with, if it is whole and intact.
func parseFrame(data []byte) (Record, bool) {
	if len(data) < frameOverhead || data[0] != frameMark {
		return Record{}, false
	}
	keyEnd := frameOverhead + int64(binary.BigEndian.Uint16(data[13:]))
	end := keyEnd + int64(binary.BigEndian.Uint32(data[15:]))
	if end > int64(len(data)) || crc32.ChecksumIEEE(data[5:end]) != binary.BigEndian.Uint32(data[1:]) {
		return Record{}, false
	}
	record := Record{Time: time.UnixMilli(int64(binary.BigEndian.Uint64(data[5:]))), Value: data[keyEnd:end]}
	if keyEnd > frameOverhead {
		record.Key = data[frameOverhead:keyEnd]
	}
	return record, true
}

// damagedPrefix returns how many bytes precede the first intact frame that
// starts within limit bytes, or limit if none does.
func damagedPrefix(data []byte, limit int) int {
	limit = min(limit, len(data))
	for at := 0; ; at++ {
		next := bytes.IndexByte(data[at:limit], frameMark)
		if next < 0 {
			return limit
		}
		at += next
		if _, ok := parseFrame(data[at:]); ok {
			return at
		}
	}
}

// wholeFrames measures the intact frames that data starts with.
func wholeFrames(data []byte) (count, size int) {
	for {
		record, ok := parseFrame(data[size:])
		if !ok {
			return count, size
		}
		count, size = count+1, size+record.frameSize()
	}
}

// checkVersion refuses a file of another version. A damaged header passes,
// since the checksums after it decide what is usable.
func checkVersion(path string, data []byte) error {
	if len(data) >= len(header) && bytes.HasPrefix(data, []byte(magic)) && data[len(magic)] != version {
		return fmt.Errorf("%s has %w %d, and this build reads version %d: drain it with the build that wrote it",
			path, errVersion, data[len(magic)], version)
	}
	return nil
}

// cursor is the reader's place: all before it is delivered, and the claimed
// bytes after it may be.
type cursor struct {
	segment uint64
	offset  int64
	claimed int
	note    []byte
}

func (c cursor) encode() []byte {
	out := append(make([]byte, 0, cursorSize), header+"\x00\x00\x00\x00"...)
	out = binary.BigEndian.AppendUint64(out, c.segment)
	out = binary.BigEndian.AppendUint64(out, uint64(c.offset))
	out = binary.BigEndian.AppendUint32(out, uint32(c.claimed))
	out = append(append(out, byte(len(c.note))), c.note...)[:cursorSize]
	binary.BigEndian.PutUint32(out[headerSize:], crc32.ChecksumIEEE(out[headerSize+4:]))
	return out
}

func parseCursor(data []byte) (cursor, bool) {
	if len(data) != cursorSize || crc32.ChecksumIEEE(data[headerSize+4:]) != binary.BigEndian.Uint32(data[headerSize:]) {
		return cursor{}, false
	}
	fields := data[headerSize+4:]
	c := cursor{
		segment: binary.BigEndian.Uint64(fields),
		offset:  int64(binary.BigEndian.Uint64(fields[8:])),
		claimed: int(binary.BigEndian.Uint32(fields[16:])),
	}
	noteEnd := noteStart + int(fields[20])
	if c.offset < 0 || c.claimed > maxFrame || noteEnd > cursorSize {
		return cursor{}, false
	}
	c.note = data[noteStart:noteEnd]
	return c, true
}
