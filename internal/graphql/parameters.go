package graphql

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/url"
	"slices"
	"unicode/utf8"

	"graphgateway/internal/lib/rawjson"
)

// parameters are a request's parts as JSON text; nil if absent or null.
type parameters struct {
	query, operationName []byte // strings, still quoted
	variables            []byte // an object
	extensions           []byte // of a POST
	body                 []byte // the whole request, if indexers can take it as it is
	overGet              bool
}

// readBody splits a JSON request that is known to be valid UTF-8.
func readBody(body []byte) (parameters, error) {
	params := parameters{body: body}
	err := rawjson.Members(body, func(key, value []byte) error {
		var field *[]byte
		switch string(key) {
		case "query":
			field = &params.query
		case "variables":
			field = &params.variables
		case "operationName":
			field = &params.operationName
		case "extensions":
			field = &params.extensions
		default:
			// A reader that ignores case must not find a second query in what we forward.
			if bytes.EqualFold(key, []byte("query")) || bytes.EqualFold(key, []byte("variables")) {
				params.body = nil
			}
			return nil
		}
		if *field != nil {
			return refuse(Malformed, "the key %q is repeated", string(key))
		}
		*field = value
		return nil
	})
	if err != nil {
		return parameters{}, explainBody(body, err)
	}
	if given := params.extensions; given != nil && given[0] != '{' && !rawjson.IsNull(given) {
		return parameters{}, refuse(Malformed, `"extensions" must be an object`)
	}
	return params, nil
}

// explainBody says why body is not a JSON object, or not a batch.
func explainBody(body []byte, err error) error {
	var (
		refusal *Error
		syntax  *json.SyntaxError
	)
	switch trimmed := bytes.TrimSpace(body); {
	case errors.As(err, &refusal):
		return err
	case len(trimmed) == 0:
		return refuse(Malformed, "the body is empty")
	case errors.Is(err, rawjson.ErrType) && trimmed[0] == '[':
		return refuse(Malformed, "a batch is not allowed here: send one request, as a JSON object")
	case errors.Is(err, rawjson.ErrType):
		return refuse(Malformed, "the body must be a JSON object")
	case errors.As(json.Unmarshal(body, &struct{}{}), &syntax):
		return refuse(Malformed, "invalid JSON at byte %d: %v", syntax.Offset, syntax)
	default:
		return refuse(Malformed, "invalid JSON: nested too deeply, or a key is not valid Unicode")
	}
}

// readURL splits the parameters of a GET request.
func readURL(values url.Values) (parameters, error) {
	params := parameters{overGet: true}
	for _, parameter := range []struct {
		name  string
		field *[]byte
	}{{"query", &params.query}, {"variables", &params.variables}, {"operationName", &params.operationName}} {
		switch given := values[parameter.name]; {
		case len(given) == 0:
		case len(given) > 1:
			return parameters{}, refuse(Malformed, "the parameter %q is repeated", parameter.name)
		case !utf8.ValidString(given[0]):
			return parameters{}, refuse(Malformed, "the parameter %q is not valid UTF-8", parameter.name)
		default:
			*parameter.field = quote(given[0])
		}
	}
	return params, nil
}

// checkTypes also drops nulls, and unwraps variables that came as a string.
func (p *parameters) checkTypes() error {
	switch {
	case p.query == nil:
		return refuse(Malformed, `"query" is missing`)
	case p.query[0] != '"':
		return refuse(Malformed, `"query" must be a string`)
	case rawjson.IsNull(p.operationName):
		p.operationName = nil
	case p.operationName != nil && p.operationName[0] != '"':
		return refuse(Malformed, `"operationName" must be a string`)
	}
	switch {
	case p.variables == nil || p.variables[0] == '{':
		return nil
	case rawjson.IsNull(p.variables):
		p.variables = nil
		return nil
	case p.variables[0] == '"':
		return p.unwrapVariables()
	default:
		return refuse(Malformed, `"variables" must be an object`)
	}
}

func (p *parameters) unwrapVariables() error {
	inner, err := unquote("variables", p.variables)
	if err != nil {
		return err
	}
	p.body, p.variables = nil, bytes.TrimSpace(inner)
	if len(p.variables) == 0 || string(p.variables) == "null" {
		p.variables = nil
	} else if n, err := rawjson.Length(p.variables); err != nil || n != len(p.variables) || p.variables[0] != '{' {
		return refuse(Malformed, `"variables" must be an object, or a string that holds a JSON object`)
	}
	return nil
}

// buildBody joins JSON texts without decoding them, so that numbers stay exact.
func buildBody(query, variables []byte) []byte {
	if variables == nil {
		return slices.Concat([]byte(`{"query":`), query, []byte(`}`))
	}
	return slices.Concat([]byte(`{"query":`), query, []byte(`,"variables":`), variables, []byte(`}`))
}

// quote returns s as a JSON string.
func quote(s string) []byte {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(s) // a string always encodes
	return bytes.TrimSuffix(out.Bytes(), []byte("\n"))
}
