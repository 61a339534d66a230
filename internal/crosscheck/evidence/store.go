package evidence

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/graph"
	"graphgateway/internal/lib/atomicfile"
	"graphgateway/kafka"
)

const (
	maxRecords = 1000
	maxBytes   = 1 << 30
	// maxExportBytes is under the spool's limit and a broker's default one.
	maxExportBytes = 800_000
)

// Options configure a Store. All may be left out.
type Options struct {
	DataDir  string // empty keeps no files
	Exporter *kafka.Exporter
	// ChainID and DisputeManager are the attestations' domain.
	ChainID        uint64
	DisputeManager graph.Address
	Log            *slog.Logger
	Metrics        prometheus.Registerer
}

// Store keeps at most 1,000 records and 1 GiB. The folder is its only state, so an
// operator may remove files at any time.
type Store struct {
	options                         Options
	maxRecords                      int
	maxBytes                        int64
	kept, failed, evicted, abridged prometheus.Counter

	mu sync.Mutex // over the folder
}

// NewStore touches no disk until there is something to keep.
func NewStore(options Options) *Store {
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	factory := promauto.With(options.Metrics)
	return &Store{
		options: options, maxRecords: maxRecords, maxBytes: maxBytes,
		kept:     factory.NewCounter(prometheus.CounterOpts{Name: "gw_evidence_kept_total", Help: "Records of disagreements written to data_dir."}),
		failed:   factory.NewCounter(prometheus.CounterOpts{Name: "gw_evidence_errors_total", Help: "Failures to write a record, or to remove an old one."}),
		evicted:  factory.NewCounter(prometheus.CounterOpts{Name: "gw_evidence_evicted_total", Help: "Records removed to make room."}),
		abridged: factory.NewCounter(prometheus.CounterOpts{Name: "gw_evidence_abridged_total", Help: "Records too large for Kafka to get all their texts."}),
	}
}

// Keep writes a record to data_dir and exports it, and keeps no part of r. It waits
// for the disk, is safe for concurrent use, and logs and counts its failures.
func (s *Store) Keep(r *Record) {
	f := r.file()
	f.ChainID, f.DisputeManager = s.options.ChainID, s.options.DisputeManager
	id := f.ID()
	log := s.options.Log.With("evidence", id.String(), "deployment", f.Deployment.String())
	head, err := f.head()
	if err == nil && s.options.Exporter != nil {
		message, whole := f.appendTexts(slices.Clip(head), maxExportBytes)
		s.options.Exporter.Disagreement(id.String(), message)
		if !whole {
			s.abridged.Inc()
			log.Info("the evidence is too large for Kafka, so only its file has all the texts")
		}
	}
	if err == nil && s.options.DataDir != "" {
		message, _ := f.appendTexts(head, math.MaxInt)
		err = s.write(id, message)
	}
	if err != nil {
		s.failed.Inc()
		log.Error("cannot keep evidence in data_dir", "error", err)
	}
}

func (s *Store) write(id ID, message []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.removeDrafts()
	err := atomicfile.Replace(Path(s.options.DataDir, id), func(w io.Writer) error {
		_, err := w.Write(message)
		return err
	})
	if err != nil {
		return err
	}
	s.kept.Inc()
	return s.trim(id)
}

// removeDrafts clears what a crash left, which no bound would count.
func (s *Store) removeDrafts() {
	dir := Dir(s.options.DataDir)
	drafts, _ := fs.Glob(os.DirFS(dir), "*"+extension+".new") // fails only on a bad pattern
	for _, draft := range drafts {
		_ = os.Remove(filepath.Join(dir, draft)) // the next record tries again
	}
}

// trim removes records, but never the newest, until both bounds hold.
func (s *Store) trim(newest ID) error {
	entries, err := List(s.options.DataDir)
	if err != nil {
		return err
	}
	var bytes int64
	for _, e := range entries {
		bytes += e.Bytes
	}
	for len(entries) > 1 && (len(entries) > s.maxRecords || bytes > s.maxBytes) {
		i := mostCrowding(entries, newest, bytes > s.maxBytes)
		if err := os.Remove(Path(s.options.DataDir, entries[i].ID)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		s.evicted.Inc()
		bytes -= entries[i].Bytes
		entries = slices.Delete(entries, i, i+1)
	}
	return nil
}

// holder is a deployment or an indexer. The zero value holds the unreadable files.
type holder struct {
	deployment graph.DeploymentID
	indexer    graph.IndexerID
}

func (e Entry) holders() []holder {
	if e.Head == nil {
		return []holder{{}}
	}
	holders := []holder{{deployment: e.Head.Deployment}}
	for _, indexer := range e.Head.Accused() {
		holders = append(holders, holder{indexer: indexer})
	}
	return holders
}

// mostCrowding finds the oldest record of those whose deployment and accused
// indexers hold the most, so that whoever floods the store pushes out their own.
func mostCrowding(entries []Entry, spare ID, bySize bool) (index int) {
	held := map[holder]int64{}
	for _, e := range entries {
		weight := int64(1)
		if bySize {
			weight = e.Bytes
		}
		for _, h := range e.holders() {
			held[h] += weight
		}
	}
	most := int64(-1)
	for i, e := range entries {
		var sum int64
		for _, h := range e.holders() {
			sum += held[h]
		}
		if sum > most && e.ID != spare {
			index, most = i, sum
		}
	}
	return index
}
