package escrow

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"graphgateway/graph"
	"graphgateway/internal/lib/atomicfile"
)

const (
	storeVersion = 1
	journalFile  = "journal.json"
	feesFile     = "fees.json"
	vouchersFile = "vouchers.json"
)

// store keeps JSON files that are replaced whole, so a crash leaves the old or the new.
type store struct {
	dir   string
	owner owner
	lock  *flock.Flock // nil in a dry run, which writes nothing
}

// owner keeps a file from being applied to other accounts than its own.
type owner struct {
	ChainID   uint64        `json:"chain_id"`
	Payer     graph.Address `json:"payer"`
	Collector graph.Address `json:"collector"`
}

type envelope struct {
	Version int `json:"version"`
	owner
	Data json.RawMessage `json:"data"`
}

func openStore(options *Options) (*store, error) {
	s := &store{dir: options.Dir, owner: owner{options.ChainID, options.Payer, options.Contracts.Collector}}
	if options.DryRun {
		return s, nil
	}
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return nil, err
	}
	s.lock = flock.New(filepath.Join(s.dir, "lock"), flock.SetPermissions(0o600))
	locked, err := s.lock.TryLock()
	if err == nil && !locked {
		err = fmt.Errorf("another escrow manager is using %s", s.dir)
	}
	return s, err
}

func (s *store) close() error {
	if s.lock == nil {
		return nil
	}
	return s.lock.Close()
}

// load leaves data as it is if there is no such file.
func (s *store) load(name string, data any) error {
	path := filepath.Join(s.dir, name)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if err := s.decode(text, data); err != nil {
		return fmt.Errorf("%s: %w; restore it, or move it away to start afresh", path, err)
	}
	return nil
}

func (s *store) decode(text []byte, data any) error {
	var file envelope
	switch err := json.Unmarshal(text, &file); {
	case err != nil:
		return fmt.Errorf("it is damaged: %w", err)
	case file.Version != storeVersion:
		return fmt.Errorf("it has version %d, and this program reads %d", file.Version, storeVersion)
	case file.owner != s.owner:
		return fmt.Errorf("it is for payer %s and collector %s on chain %d", file.Payer, file.Collector, file.ChainID)
	case string(file.Data) == "null":
		return errors.New("it is damaged: it has no data")
	}
	if err := json.Unmarshal(file.Data, data); err != nil {
		return fmt.Errorf("it is damaged: %w", err)
	}
	if j, ok := data.(*journal); ok && j.Pending != nil {
		_, err := j.Pending.transaction()
		return err
	}
	return nil
}

// save returns once the file would survive a power cut.
func (s *store) save(name string, data any) error {
	if s.lock == nil {
		return nil
	}
	inner, err := json.Marshal(data)
	if err != nil {
		return err
	}
	text, err := json.MarshalIndent(envelope{storeVersion, s.owner, inner}, "", " ")
	if err != nil {
		return err
	}
	write := func(w io.Writer) error { _, err := w.Write(append(text, '\n')); return err }
	if err := atomicfile.Replace(filepath.Join(s.dir, name), write); err != nil {
		return fmt.Errorf("cannot write %s: %w", name, err)
	}
	return nil
}
