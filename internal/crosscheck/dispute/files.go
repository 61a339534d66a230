package dispute

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"
	"time"

	"graphgateway/internal/crosscheck/evidence"
)

// List prints a line for each record of a data_dir, oldest first.
func List(out io.Writer, dataDir string) error {
	entries, err := evidence.List(dataDir)
	if err != nil {
		return err
	}
	if len(entries) == 0 {
		_, err := fmt.Fprintf(out, "There is no evidence in %s.\n", evidence.Dir(dataDir))
		return err
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ID\tTIME\tDEPLOYMENT\tBLOCK\tBLAMED\tFIRST DIFFERENCE")
	for _, e := range entries {
		fmt.Fprintf(table, "%s\t%s\t", e.ID, e.Time.UTC().Format(time.RFC3339))
		if e.Err != nil {
			fmt.Fprintf(table, "-\t-\t-\tunreadable: %v\n", e.Err)
		} else {
			fmt.Fprintf(table, "%s\t%d\t%s\t%.80q\n", e.Head.Deployment, e.Head.Block, blamed(e.Head), e.Head.Path)
		}
	}
	return table.Flush()
}

func blamed(f *evidence.File) string {
	if !f.Blames() {
		return "nobody"
	}
	var names []string
	for _, indexer := range f.Accused() {
		names = append(names, indexer.String())
	}
	return strings.Join(names, ",")
}

// Extract writes a record's exact request and responses, and its attestations, to a
// folder, and names each file on out. It skips the texts that are missing.
func Extract(out io.Writer, f *evidence.File, dir string) error {
	err := os.MkdirAll(dir, 0o700)
	write := func(name string, t evidence.Text) {
		if err != nil || t.Missing() {
			return
		}
		path := filepath.Join(dir, fmt.Sprintf("%s-%s.json", f.ID(), name))
		if err = os.WriteFile(path, t.Bytes, 0o600); err == nil {
			fmt.Fprintln(out, "Wrote", path)
		}
	}
	write("request", f.Request)
	for i, s := range f.Statements {
		write(fmt.Sprintf("response-%d", i+1), s.Response)
		if s.Attestation != nil {
			attestation := []byte(s.Attestation.String())
			write(fmt.Sprintf("attestation-%d", i+1), evidence.Text{Size: uint64(len(attestation)), Bytes: attestation})
		}
	}
	return err
}
