package x402

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"graphgateway/internal/lib/clock"
)

const (
	traceSuffix = ".settling"
	// scrapeWait lets Prometheus see a new process's counter at 0 first.
	scrapeWait = 2 * time.Minute
)

// entry is what it takes to find a payment on chain.
type entry struct {
	RequestID   string `json:"request_id"`
	Payer       string `json:"payer"`
	Nonce       string `json:"nonce"`
	Transaction string `json:"transaction"`
}

func (e entry) logger(log *slog.Logger) *slog.Logger {
	return log.With("request_id", e.RequestID, "payer", e.Payer, "nonce", e.Nonce)
}

// trace is a file that exists while a payer may be charged and has no reply yet.
// The log cannot serve for this: it is filtered, and written in the background.
// The file is not synced, so it outlasts the process but maybe not the machine.
type trace struct {
	entry
	dir  string // empty: none is kept
	path string // once written
}

// save appends the entry, so that a write that is cut off leaves the one before.
func (t *trace) save() error {
	if t.dir == "" {
		return nil
	}
	file, err := t.open()
	if err != nil {
		return err
	}
	t.path = file.Name()
	return errors.Join(json.NewEncoder(file).Encode(t.entry), file.Close())
}

func (t *trace) open() (*os.File, error) {
	if t.path != "" {
		return os.OpenFile(t.path, os.O_WRONLY|os.O_APPEND, 0)
	}
	if err := os.MkdirAll(t.dir, 0o700); err != nil {
		return nil, err
	}
	return os.CreateTemp(t.dir, "*"+traceSuffix)
}

func (t *trace) remove() error {
	if t.path == "" {
		return nil
	}
	return os.Remove(t.path)
}

// readTraces returns those that it can read, even with an error.
func readTraces(dir string) (traces []trace, err error) {
	files, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, file := range files {
		if filepath.Ext(file.Name()) != traceSuffix {
			continue
		}
		t := trace{dir: dir, path: filepath.Join(dir, file.Name())}
		lines, readErr := os.ReadFile(t.path)
		if readErr != nil {
			err = errors.Join(err, readErr)
			continue
		}
		for line := range bytes.Lines(lines) {
			_ = json.Unmarshal(line, &t.entry) // a broken line changes nothing
		}
		traces = append(traces, t)
	}
	return traces, err
}

// Run reports the settlements that an earlier process left open. They stay on
// disk until they are counted.
func (t *Till) Run(ctx context.Context) error {
	for _, left := range t.leftOpen {
		if left.Nonce != "" { // without it, the facilitator was not yet asked
			left.logger(t.log).Error(inDoubt, "transaction", left.Transaction, "error", "the gateway stopped during the settlement")
		}
	}
	if len(t.leftOpen) == 0 || !clock.Sleep(ctx, scrapeWait) {
		return nil
	}
	for _, left := range t.leftOpen {
		if left.Nonce != "" {
			t.count(SettlementLost)
		}
		if err := left.remove(); err != nil {
			t.log.Warn("a settlement will be reported again at the next start", "error", err)
		}
	}
	return nil
}
