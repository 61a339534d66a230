package admin

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"
)

// fields are a body's members that have not been read yet. Reading them one by one
// lets an error name its field.
type fields map[string]json.RawMessage

// readFields takes no body for an empty object.
func readFields(body []byte) (fields, error) {
	f := fields{}
	if len(body) == 0 {
		return f, nil
	}
	if !utf8.Valid(body) {
		return nil, badRequest("the body is not UTF-8")
	}
	if err := json.Unmarshal(body, new(json.RawMessage)); err != nil {
		return nil, badRequest("the body is not JSON: %v", err)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	if first, _ := decoder.Token(); first != json.Delim('{') {
		return nil, badRequest("the body must be a JSON object")
	}
	for decoder.More() {
		token, _ := decoder.Token() // the body is valid
		name, _ := token.(string)
		if f[name] != nil {
			return nil, badRequest("%.64q is given twice", name)
		}
		var value json.RawMessage
		_ = decoder.Decode(&value) // likewise
		f[name] = value
	}
	return f, nil
}

// take reads a field, if it is there. want describes a good value.
func take[T any](f fields, name, want string, into *T) error {
	value := f[name]
	delete(f, name)
	if value != nil && json.Unmarshal(value, into) != nil {
		return badRequest("%s: want %s", name, want)
	}
	return nil
}

// done joins the errors of take with one for a field that was not taken.
func (f fields) done(taken ...error) error {
	if len(f) > 0 {
		taken = append(taken, badRequest("unknown field %.64q", slices.Min(slices.Collect(maps.Keys(f)))))
	}
	return errors.Join(taken...)
}

// checkParameters refuses a misspelt filter, which would otherwise select everything.
func checkParameters(r *http.Request, known []string) error {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return badRequest("the query string: %v", err)
	}
	for name, given := range values {
		switch {
		case !slices.Contains(known, name):
			return badRequest("unknown parameter %.64q; this route takes %s", name, cmp.Or(strings.Join(known, ", "), "none"))
		case len(given) > 1 && name != "by":
			return badRequest("%s is given twice", name)
		}
	}
	return nil
}
