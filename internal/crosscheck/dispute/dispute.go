// Package dispute judges whether a record of evidence would stand as a dispute on
// The Graph's DisputeManager, and prints the calls that would file it.
//
// It holds no key and sends no transaction: it only calls views. It trusts nothing
// in a record that it can check, and prints no calldata for a dispute that it knows
// would revert or be drawn. Text from a record is printed quoted.
package dispute

import (
	"context"
	"fmt"
	"io"
	"net/url"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck/compare"
	"graphgateway/internal/crosscheck/evidence"
)

// Report takes the findings, one at a time.
type Report interface {
	Pass(name, summary string)
	Warn(name, warning string)
	Fail(name, cause, remedy string)
}

// Options configure Examine. Report, Out and Now are required.
type Options struct {
	Report Report
	Out    io.Writer // for the record's summary, and the calls
	Now    time.Time
	// RPC is a node of the attestations' chain. Without one, nothing is contacted.
	RPC *url.URL
	// Fisherman is the address that would send the calls.
	Fisherman *graph.Address
	// Configured is what the operator's config says of the protocol's contracts.
	Configured Contracts
}

// Contracts are the protocol's on one chain. An address is zero if it is not known.
type Contracts struct {
	ChainID               uint64
	DisputeManager, Token graph.Address
}

// examination is the state of one Examine.
type examination struct {
	Options
	*evidence.File
	terms   terms
	probe   *compare.Probe // nil if the request cannot be read
	claims  []*claim       // the attestations against which nothing has been found
	doomed  bool           // by a fault of the whole record
	checked bool           // by the contract's views
}

// claim is an attested answer.
type claim struct {
	evidence.Statement
	name    string
	accused bool
}

// Examine reports what is wrong with a record, and prints the calls that remain
// possible. Its error means that the RPC node could not be asked.
func Examine(ctx context.Context, f *evidence.File, options Options) error {
	e := &examination{Options: options, File: f}
	fmt.Fprintf(e.Out, "Record %s, of %s\nDeployment %s, on %q at block %d\nThe answers first differ at %q\n\n",
		f.ID(), f.Time.Format(time.RFC3339), f.Deployment, f.Chain, f.Block, f.Path)
	e.checkDomain()
	e.checkRequest()
	e.checkStatements()
	var manager *contract
	if e.RPC != nil && len(e.claims) > 0 {
		var err error
		if manager, err = dial(ctx, e.RPC, f.DisputeManager); err != nil {
			return err
		}
		defer manager.close()
		if err := e.tryClaims(ctx, manager); err != nil {
			return err
		}
	}
	filings := e.plan()
	if manager != nil {
		if err := e.tryConflicts(ctx, manager, filings); err != nil {
			return err
		}
	}
	e.checkCharter()
	if len(filings) == 0 || e.doomed {
		fmt.Fprintln(e.Out, "\nThis record supports no dispute, so there is no calldata.")
		return nil
	}
	e.printCalls(filings)
	return nil
}

func (e *examination) doom(name, cause, remedy string) {
	e.doomed = true
	e.Report.Fail(name, cause, remedy)
}

// refuse reports a claim that cannot be used. Another witness may do instead.
func (e *examination) refuse(c *claim, cause, remedy string) {
	if c.accused {
		e.Report.Fail(c.name, cause, remedy)
	} else {
		e.Report.Warn(c.name, cause+"; it cannot be a witness")
	}
}
