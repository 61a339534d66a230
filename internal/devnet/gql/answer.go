package gql

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// Answer collects what a query's root fields gave.
type Answer struct {
	ColumnFirst bool // in an error's locations

	data   [][]byte
	errors []error
}

// Add adds a result of Schema.Run.
func (a *Answer) Add(data []byte) *Answer {
	a.data = append(a.data, data)
	return a
}

// Fail adds an error, or each of those that errors.Join made it of.
func (a *Answer) Fail(err error) *Answer {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		a.errors = append(a.errors, joined.Unwrap()...)
		return a
	}
	a.errors = append(a.errors, err)
	return a
}

// Attestable reports whether none of its errors removes the attestation.
func (a *Answer) Attestable() bool {
	return !slices.ContainsFunc(a.errors, func(err error) bool { return !Attestable(err) })
}

// Body returns the JSON, which is {} if nothing was added.
func (a *Answer) Body() []byte {
	body := []byte("{")
	if len(a.data) > 0 {
		body = slices.Concat([]byte(`{"data":{`), bytes.Join(a.data, []byte(",")), []byte("}"))
	}
	if len(a.errors) == 0 {
		return append(body, '}')
	}
	if len(a.data) > 0 {
		body = append(body, ',')
	}
	body = append(body, `"errors":[`...)
	for _, err := range a.errors {
		body = append(body, '{')
		if failure, ok := errors.AsType[*Error](err); ok && failure.At != nil {
			format := `"locations":[{"line":%d,"column":%d}],`
			if a.ColumnFirst {
				format = `"locations":[{"column":%[2]d,"line":%[1]d}],`
			}
			body = fmt.Appendf(body, format, failure.At.Line, failure.At.Column)
		}
		body = append(AppendString(append(body, `"message":`...), err.Error()), "},"...)
	}
	return append(body[:len(body)-1], "]}"...)
}
