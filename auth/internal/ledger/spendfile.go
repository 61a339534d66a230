package ledger

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// The spend file is a bbolt database. Bucket "meta" holds "version" and
// "replicas". Bucket "accounts" maps an account's ID to its month and then
// (process, spent, queries) for each tally. Every number is a varint.
const (
	spendFileName    = "spend.db"
	spendFileVersion = 1
	metaBucket       = "meta"
	accountsBucket   = "accounts"
)

// spendFile keeps a ledger's accounts across restarts. One goroutine uses it at
// a time. A nil one keeps nothing.
type spendFile struct {
	db       *bbolt.DB
	ledger   *Ledger
	replicas int64 // as saved
}

// openSpendFile loads this month's accounts into l and deletes older ones.
func openSpendFile(dir string, l *Ledger, now time.Time) (*spendFile, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	}
	path := filepath.Join(dir, spendFileName)
	f := &spendFile{ledger: l}
	err := f.open(path, monthOf(now))
	if err == nil {
		return f, nil
	}
	if f.db != nil {
		_ = f.db.Close()
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("%s is in use: each running gateway needs its own data directory", path)
	}
	return nil, fmt.Errorf("%s: %w (restore it, or move it away to start without the spend it holds)", path, err)
}

func (f *spendFile) open(path string, current month) (err error) {
	// bbolt panics on a damaged page, and faults on a file that was cut short.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("damaged: %v", cause)
		}
	}()
	if f.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second}); err != nil {
		return err
	}
	return f.db.Update(func(tx *bbolt.Tx) error {
		if err := f.loadMeta(tx); err != nil {
			return err
		}
		return f.loadAccounts(tx, current)
	})
}

func (f *spendFile) loadMeta(tx *bbolt.Tx) error {
	meta, err := tx.CreateBucketIfNotExists([]byte(metaBucket))
	if err != nil {
		return err
	}
	if stored := meta.Get([]byte("version")); stored != nil {
		if version, _ := binary.Uvarint(stored); version != spendFileVersion {
			return fmt.Errorf("its format is version %d, and this gateway reads version %d", version, spendFileVersion)
		}
	}
	replicas, _ := binary.Varint(meta.Get([]byte("replicas")))
	f.replicas = max(1, replicas)
	f.ledger.replicas.Store(f.replicas)
	return meta.Put([]byte("version"), binary.AppendUvarint(nil, spendFileVersion))
}

func (f *spendFile) loadAccounts(tx *bbolt.Tx, current month) error {
	accounts, err := tx.CreateBucketIfNotExists([]byte(accountsBucket))
	if err != nil {
		return err
	}
	var expired []ID
	err = accounts.ForEach(func(id, value []byte) error {
		m, saved, ok := decodeAccount(value)
		switch {
		case !ok || len(id) != len(ID{}):
			return errors.New("damaged: an account cannot be read")
		case m < current:
			expired = append(expired, ID(id))
		default:
			a := f.ledger.account(ID(id))
			a.month, a.others, a.foreign = m, saved, saved.sum()
		}
		return nil
	})
	for _, id := range expired {
		err = errors.Join(err, accounts.Delete(id[:]))
	}
	return err
}

// save writes the changed accounts in one transaction, or leaves them queued.
func (f *spendFile) save() error {
	if f == nil {
		return nil
	}
	changed, replicas := f.ledger.unsaved.drain(), f.ledger.replicas.Load()
	if len(changed) == 0 && replicas == f.replicas {
		return nil
	}
	// In the order of their ids, bbolt takes many fastest.
	slices.SortFunc(changed, func(a, b *account) int { return bytes.Compare(a.id[:], b.id[:]) })
	values := make([][]byte, len(changed))
	for i, a := range changed {
		a.mu.Lock()
		if a.awaitsSave = false; !a.dropped {
			values[i] = encodeAccount(a.month, a.tallies(f.ledger.process))
		}
		a.mu.Unlock()
	}
	err := f.db.Update(func(tx *bbolt.Tx) error {
		accounts := tx.Bucket([]byte(accountsBucket))
		for i, value := range values {
			if value == nil {
				continue
			}
			if err := accounts.Put(changed[i].id[:], value); err != nil {
				return err
			}
		}
		return tx.Bucket([]byte(metaBucket)).Put([]byte("replicas"), binary.AppendVarint(nil, replicas))
	})
	if err == nil {
		f.replicas = replicas
		return nil
	}
	for _, a := range changed {
		a.mu.Lock()
		f.ledger.save(a)
		a.mu.Unlock()
	}
	return fmt.Errorf("saving %s: %w", spendFileName, err)
}

func (f *spendFile) close() error {
	if f == nil {
		return nil
	}
	return errors.Join(f.save(), f.db.Close())
}

func encodeAccount(m month, ts tallies) []byte {
	value := binary.AppendUvarint(nil, uint64(m))
	for _, t := range ts {
		if t.count == (count{}) {
			continue
		}
		for _, n := range []uint64{uint64(t.process), uint64(t.spent), t.queries} {
			value = binary.AppendUvarint(value, n)
		}
	}
	return value
}

func decodeAccount(value []byte) (m month, ts tallies, ok bool) {
	var numbers []uint64
	for len(value) > 0 {
		n, size := binary.Uvarint(value)
		if size <= 0 {
			return 0, nil, false
		}
		numbers, value = append(numbers, n), value[size:]
	}
	if len(numbers)%3 != 1 {
		return 0, nil, false
	}
	return month(numbers[0]), talliesOf(numbers[1:]), true
}
