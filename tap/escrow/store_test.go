package escrow

import (
	"bytes"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
)

// unusedSources is for managers that are opened but never run.
type unusedSources struct {
	Records
	Network
}

// sampleOptions fit a copy of the files in testdata/v1.
func sampleOptions(t *testing.T) Options {
	key, _ := graph.ParseSigningKey(strings.Repeat("01", 32))
	dir := filepath.Join(t.TempDir(), "escrow")
	if err := os.CopyFS(dir, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	return Options{
		RPC: &url.URL{Scheme: "http", Host: "127.0.0.1"}, ChainID: 1337, Contracts: Contracts{Collector: graph.Address{19: 0xc0}},
		Payer: key.Address(), PayerKey: key, Records: unusedSources{}, Network: unusedSources{}, Dir: dir,
	}
}

func TestOpensVersion1OfTheFees(t *testing.T) {
	options := sampleOptions(t)
	options.Now = func() time.Time { return time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC) }
	m, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	m.ledger.replayFees()
	m.ledger.expire()
	if sums := m.ledger.tallies()[graph.IndexerID{19: 1}]; sums.fees != grt(3) || sums.old != amount(0.5) {
		t.Errorf("the sums are %+v", sums)
	}
	if err := m.store.save(feesFile, m.ledger.savedHistory()); err != nil {
		t.Fatal(err)
	}
	want, _ := os.ReadFile(filepath.Join("testdata/v1", feesFile))
	if got, _ := os.ReadFile(filepath.Join(options.Dir, feesFile)); !bytes.Equal(got, want) {
		t.Errorf("it became:\n%s", got)
	}
}

func TestOpensVersion1AndWritesItBack(t *testing.T) {
	options := sampleOptions(t)
	m, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	noon := time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)
	tx, _ := m.journal.Pending.transaction()
	if tx.Nonce() != 7 || m.journal.spent(noon) != grt(66) || m.journal.spent(noon.Add(day)) != grt(2) {
		t.Errorf("the journal is %+v", m.journal)
	}
	if unpaid := m.ledger.vouchers[graph.AllocationID{19: 0xa1}].uncollected(); unpaid != grt(20) {
		t.Errorf("the voucher has %s unpaid", unpaid)
	}
	m.ledger.markChanged()
	if m.record(m.journal) != nil || m.saveVouchers() != nil {
		t.Fatal("cannot save")
	}
	for _, name := range []string{journalFile, vouchersFile} {
		want, _ := os.ReadFile(filepath.Join("testdata/v1", name))
		got, _ := os.ReadFile(filepath.Join(options.Dir, name))
		if info, _ := os.Stat(filepath.Join(options.Dir, name)); !bytes.Equal(got, want) || info.Mode().Perm() != 0o600 {
			t.Errorf("%s has mode %v and became:\n%s", name, info.Mode(), got)
		}
	}
}

func TestOneManagerAtATime(t *testing.T) {
	options := sampleOptions(t)
	first, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := New(options); err == nil || !strings.Contains(err.Error(), "another escrow manager") {
		t.Errorf("a second manager: %v", err)
	}
	for _, options.DryRun = range []bool{true, false} {
		next, err := New(options)
		if err != nil {
			t.Fatalf("dry run %v: %v", options.DryRun, err)
		}
		_, _ = next.Close(), first.Close()
	}
}

func TestRefusesAJournalThatItCannotTrust(t *testing.T) {
	for want, edit := range map[string][2]string{
		"version 2":              {`"version": 1`, `"version": 2`},
		"on chain 1;":            {`1337`, `1`},
		"damaged: invalid":       {`{`, `x`},
		"transaction is damaged": {`"raw": "0x02`, `"raw": "0x0200`},
	} {
		options := sampleOptions(t)
		path := filepath.Join(options.Dir, journalFile)
		text, _ := os.ReadFile(path)
		if err := os.WriteFile(path, bytes.Replace(text, []byte(edit[0]), []byte(edit[1]), 1), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := New(options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNothingIsPendingUnlessItIsOnDisk(t *testing.T) {
	options := sampleOptions(t)
	m, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	if err := os.Mkdir(filepath.Join(options.Dir, journalFile+".new"), 0o700); err != nil {
		t.Fatal(err)
	}
	before := m.journal.Pending
	if err := m.signAndRecord(pending{}, 8, gasTerms{}); err == nil || m.journal.Pending != before {
		t.Errorf("with an unwritable journal: %v", err)
	}
}
