package spool

import (
	"bytes"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func check(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// rig is a queue that remembers its losses.
type rig struct {
	*Queue
	t      failer
	mu     sync.Mutex
	losses map[Loss]int
}

func open(t failer, dir string, disk, memory int64) *rig {
	t.Helper()
	r := &rig{t: t, losses: map[Loss]int{}}
	var err error
	r.Queue, err = Open(Options{Dir: dir, DiskBytes: disk, MemoryBytes: memory, Logger: slog.New(slog.DiscardHandler), OnLoss: func(reason Loss, records int) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.losses[reason] += records
	}})
	check(t, err)
	return r
}

// add stores each value in a flush of its own.
func (r *rig) add(values ...string) {
	for _, value := range values {
		r.Append(Record{Time: time.UnixMilli(1), Value: []byte(value)})
		r.Flush()
	}
}

func (r *rig) next(limit int) (Batch, []string) {
	batch, err := r.Next(limit, 1000)
	check(r.t, err)
	var values []string
	for _, record := range batch.Records {
		values = append(values, string(record.Value))
	}
	return batch, values
}

// finish reads and closes the queue.
func (r *rig) finish(losses map[Loss]int, want ...string) {
	r.t.Helper()
	var got []string
	for batch, values := r.next(3); len(values) > 0; batch, values = r.next(3) {
		got = append(got, values...)
		r.Ack(batch)
	}
	backlog, _ := r.Backlog()
	check(r.t, r.Close())
	if !slices.Equal(got, want) || !maps.Equal(r.losses, losses) || backlog != 0 {
		r.t.Fatalf("got %.40q, losses %v, backlog %d; want %.40q, losses %v", got, r.losses, backlog, want, losses)
	}
}

const (
	ample    = 1 << 30
	oneFrame = frameOverhead + 1
)

// TestModel compares a queue with a slice, through restarts and a full disk.
func TestModel(t *testing.T) {
	parent := t.TempDir()
	run := 0
	rapid.Check(t, func(t *rapid.T) {
		run++
		dir := filepath.Join(parent, fmt.Sprint(run))
		disk := rapid.SampledFrom([]int64{0, 200, ample}).Draw(t, "disk")
		r := open(t, dir, disk, ample)
		var model []string
		for i, step := range rapid.SliceOfN(rapid.IntRange(0, 9), 5, 20).Draw(t, "steps") {
			switch {
			case step == 0:
				check(t, r.Close())
				r = open(t, dir, disk, ample)
			case step <= 3:
				batch, values := r.next(step)
				if len(values) > len(model) || !slices.Equal(values, model[:len(values)]) || len(values) == 0 && len(model) > 0 {
					t.Fatalf("got %q of %q", values, model)
				}
				if model = model[len(values):]; len(values) > 0 {
					r.Ack(batch)
				}
			default:
				value := fmt.Sprint(i, strings.Repeat("x", (step-4)*(step-4)*50))
				model = append(model, value)
				r.add(value)
			}
		}
		r.finish(nil, model...)
		if HoldsRecords(dir) {
			t.Fatalf("delivered files remain")
		}
	})
}

func TestClaimSurvivesARestart(t *testing.T) {
	for _, disk := range []int64{ample, 0} {
		dir := t.TempDir()
		r := open(t, dir, disk, ample)
		r.add("a", "b", "c", "d")
		batch, _ := r.next(1)
		r.Ack(batch)
		batch, _ = r.next(2)
		r.Claim(batch, []byte("note"))
		check(t, r.Close())
		check(t, open(t, dir, disk, ample).Close())

		r = open(t, dir, disk, ample)
		batch, values := r.next(100)
		if !slices.Equal(values, []string{"b", "c"}) || string(batch.Note) != "note" {
			t.Fatalf("got %q with note %q", values, batch.Note)
		}
		r.Ack(batch)
		if batch, _ = r.next(100); batch.Note != nil {
			t.Fatalf("the next batch has note %q", batch.Note)
		}
		r.finish(nil, "d")
	}
}

func TestAppendReachesTheFileWithin100ms(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, image := t.TempDir(), t.TempDir()
		r := open(t, dir, ample, ample)
		r.Append(Record{Value: []byte("a")})
		time.Sleep(100 * time.Millisecond)
		check(t, os.CopyFS(image, os.DirFS(dir))) // what a kill would leave
		r.finish(nil, "a")
		open(t, image, ample, ample).finish(nil, "a")
	})
}

func TestDamage(t *testing.T) {
	for name, test := range map[string]struct {
		damage func([]byte) []byte
		want   []string
	}{
		"torn tail":   {func(b []byte) []byte { return b[:len(b)-3] }, []string{"a", "b", "new"}},
		"zeroed tail": {func(b []byte) []byte { return append(b, make([]byte, 4096)...) }, []string{"a", "b", "c", "new"}},
		"flipped bit": {func(b []byte) []byte { b[headerSize+oneFrame+16] ^= 1; return b }, []string{"a", "c", "new"}},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			r := open(t, dir, ample, ample)
			r.add("a", "b", "c")
			path := r.path(r.writer.tail)
			check(t, r.Close())
			data, err := os.ReadFile(path)
			check(t, err)
			check(t, os.WriteFile(path, test.damage(data), 0o600))
			r = open(t, dir, ample, ample)
			r.add("new")
			r.finish(map[Loss]int{LossDamaged: 1}, test.want...)
		})
	}
}

func TestFullDiskThenFullMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := open(t, t.TempDir(), 2*oneFrame, 2*oneFrame)
		r.add("a", "b", "c", "d", "e")
		batch, _ := r.next(1)
		r.Ack(batch)
		time.Sleep(diskRetry)
		r.add("f") // memory is still full, but the disk has room again
		r.finish(map[Loss]int{LossFull: 1}, "b", "c", "d", "f")
	})
}

func TestFailingDisk(t *testing.T) {
	dir := t.TempDir()
	r := open(t, dir, ample, ample)
	r.add("a")
	r.writeMu.Lock()
	r.writer.file.Close() // the next write fails
	r.writeMu.Unlock()
	r.add("b", "c")
	check(t, r.Close())
	open(t, dir, ample, ample).finish(nil, "a", "b", "c")
}

func TestUnusableDirectory(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file") // unlike a read-only directory, this stops root too
	check(t, os.WriteFile(file, nil, 0o600))
	r := open(t, filepath.Join(file, "spool"), ample, ample)
	r.add("a", "b", "c")
	batch, _ := r.next(1)
	r.Ack(batch)
	if err := r.Close(); err == nil || r.losses[LossShutdown] != 2 {
		t.Fatalf("Close gave %v and losses %v", err, r.losses)
	}
}

func TestLargeRecordsAndSegments(t *testing.T) {
	dir := t.TempDir()
	r := open(t, dir, ample, ample)
	largest := slices.Repeat([]string{strings.Repeat("x", maxFrame-frameOverhead)}, 9)
	r.add(largest...)
	r.add(largest[0] + "x")
	entries, err := os.ReadDir(dir)
	check(t, err)
	if len(entries) != 4 {
		t.Errorf("want two segments, a cursor and a lock: %v", entries)
	}
	for _, entry := range entries {
		if info, err := entry.Info(); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v", entry.Name(), info, err)
		}
	}
	r.finish(map[Loss]int{LossTooLarge: 1}, largest...)
}

func sample(t *testing.T) string {
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	return dir
}

func TestVersion1Sample(t *testing.T) {
	r := open(t, sample(t), ample, ample)
	batch, values := r.next(100)
	if !slices.Equal(values, []string{"claimed"}) || string(batch.Note) != "note" ||
		string(batch.Records[0].Key) != "key" || batch.Records[0].Time.UnixMilli() != 1767225600000 {
		t.Fatalf("got %+v", batch)
	}
	r.finish(nil, "claimed", "waiting")
}

func TestOpenRefuses(t *testing.T) {
	refused := func(dir, text string) {
		t.Helper()
		if _, err := Open(Options{Dir: dir}); err == nil || !strings.Contains(err.Error(), dir) || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want the directory and %q", err, text)
		}
	}
	dir := t.TempDir()
	r := open(t, dir, ample, ample)
	refused(dir, "another process")
	r.finish(nil)

	for _, name := range []string{"cursor", "0000000000000001.seg"} {
		dir := sample(t)
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(magic+"\x02 the future"), 0o600))
		refused(dir, "version 2")
	}
}

func FuzzFormat(f *testing.F) {
	f.Add(appendFrame([]byte("junk"), Record{Key: []byte("k"), Value: []byte("v")}))
	f.Add(cursor{segment: 1, offset: 8, claimed: 20, note: []byte("note")}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, ok := parseCursor(data); ok && len(c.note) > cursorSize-noteStart {
			t.Fatalf("the note has %d bytes", len(c.note))
		}
		rest := data[damagedPrefix(data, len(data)):]
		record, ok := parseFrame(rest)
		if ok != (len(rest) > 0) || ok && !bytes.HasPrefix(rest, appendFrame(nil, record)) {
			t.Fatalf("%x was read as %+v, %v", rest, record, ok)
		}
	})
}
