// Package check tries what a config depends on, and says how to mend what fails.
//
// It prints one line for each thing tried. It changes nothing and pays nobody,
// except in Queries.
package check

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"graphgateway/internal/lib/text"
)

const (
	// StepLimit is how long a step may take.
	StepLimit = 30 * time.Second
	maxLine   = 1000
)

// Step is one thing to try.
type Step struct {
	Name   string
	Remedy string
	Try    func(context.Context) (summary string, err error)
}

// Warning is a Step's error for what works, but perhaps not as meant.
type Warning string

func (w Warning) Error() string { return string(w) }

// Report prints findings and counts the failures.
type Report struct {
	Out      io.Writer
	failures int
}

// Pass notes something that works.
func (r *Report) Pass(name, summary string) { r.line("ok  ", name, summary) }

// Warn notes something that works, but perhaps not as meant.
func (r *Report) Warn(name, warning string) { r.line("warn", name, warning) }

// Fail notes something that does not work.
func (r *Report) Fail(name, cause, remedy string) {
	r.failures++
	r.line("FAIL", name, cause)
	fmt.Fprintf(r.Out, "      → %s\n", remedy)
}

func (r *Report) line(verdict, name, finding string) {
	fmt.Fprintf(r.Out, "%s  %s: %s\n", verdict, name, text.Clip(finding, maxLine))
}

// Err reports whether anything failed.
func (r *Report) Err() error {
	if r.failures > 0 {
		return fmt.Errorf("%d of the checks failed", r.failures)
	}
	return nil
}

// Run tries the steps side by side, and prints their findings in order.
func (r *Report) Run(ctx context.Context, steps []Step) {
	ctx, cancel := context.WithTimeout(ctx, StepLimit)
	defer cancel()
	findings := make([]chan func(), len(steps))
	for i, step := range steps {
		findings[i] = make(chan func(), 1)
		go func() {
			summary, err := step.Try(ctx)
			findings[i] <- func() { r.note(step, summary, err) }
		}()
	}
	for _, finding := range findings {
		(<-finding)()
	}
}

func (r *Report) note(step Step, summary string, err error) {
	switch _, mild := errors.AsType[Warning](err); {
	case mild:
		r.Warn(step.Name, err.Error())
	case err != nil:
		r.Fail(step.Name, err.Error(), step.Remedy)
	default:
		r.Pass(step.Name, summary)
	}
}
