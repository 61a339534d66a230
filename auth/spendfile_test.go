package auth

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.etcd.io/bbolt"
)

const spendFileName = "spend.db"

func saving(dir string) Options {
	options := limited(Limits{MonthlyCap: 100})
	options.DataDir = dir
	return options
}

func readFile(t *testing.T, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// dirWith returns a new data directory with the given spend file.
func dirWith(t *testing.T, spendFile []byte) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, spendFileName), spendFile, 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestSpendSurvivesRestartsUntilTheMonthEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := filepath.Join(t.TempDir(), "data")
		for _, want := range []string{"", "", capReached} {
			s, stop := run(t, saving(dir))
			if got := message(spend(grant(t, s, keyA), 40)); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
			stop()
		}
		for path, want := range map[string]os.FileMode{dir: 0o700, filepath.Join(dir, spendFileName): 0o600} {
			if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
				t.Errorf("%s: %v, %v", path, info, err)
			}
		}
		if bytes.Contains(readFile(t, dir, spendFileName), []byte(keyA)) {
			t.Error("the file holds the key")
		}
		time.Sleep(31 * 24 * time.Hour)
		s, _ := run(t, saving(dir))
		wantUsage(t, grant(t, s, keyA), 0, 0)
	})
}

func TestSpendIsOnDiskWithinASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		s, _ := run(t, saving(dir))
		mustSpend(t, grant(t, s, keyA), 40)
		time.Sleep(time.Second)
		synctest.Wait()
		afterCrash, _ := run(t, saving(dirWith(t, readFile(t, dir, spendFileName))))
		wantUsage(t, grant(t, afterCrash, keyA), 1, 40)
	})
}

// The sample is from January 2000, where the fake clock starts.
func TestSpendFileSample(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := run(t, saving(dirWith(t, readFile(t, "testdata", "spend-v1.db"))))
		wantUsage(t, grant(t, s, keyA), 2, 80)
	})
}

func TestUnusableSpendFileIsNamedAndLeftAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sample := readFile(t, "testdata", "spend-v1.db")
		altered := func(bucket, key string, value []byte) string {
			dir := dirWith(t, sample)
			db, err := bbolt.Open(filepath.Join(dir, spendFileName), 0o600, nil)
			if err != nil {
				t.Fatal(err)
			}
			defer db.Close()
			if err := db.Update(func(tx *bbolt.Tx) error { return tx.Bucket([]byte(bucket)).Put([]byte(key), value) }); err != nil {
				t.Fatal(err)
			}
			return dir
		}
		inUse := t.TempDir()
		run(t, saving(inUse))
		for dir, want := range map[string]string{
			inUse:                                   "needs its own data directory",
			altered("meta", "version", []byte{2}):   "version 2",
			altered("accounts", "short", []byte{1}): "an account cannot be read",
			dirWith(t, bytes.Repeat([]byte("text\n"), 10_000)): "move it away",
			dirWith(t, sample[:8192]):                          "move it away",
		} {
			before := readFile(t, dir, spendFileName)
			_, err := New(saving(dir))
			if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), dir) {
				t.Errorf("got %v, want the path and %q", err, want)
			}
			if !bytes.Equal(before, readFile(t, dir, spendFileName)) {
				t.Errorf("%s: the file was changed", want)
			}
		}
	})
}
