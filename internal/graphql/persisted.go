package graphql

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"net/url"
	"slices"

	"graphgateway/internal/lib/rawjson"
)

const persistedKey = "persistedQuery"

// Persisted serves automatic persisted queries, in which a SHA-256 stands for a
// text that was sent before. Each owner sees only the texts that it has sent.
//
// Post and Get return the JSON request that a persisted one stands for, and nil
// for any other. Its bytes are the same whether the text came along or not, and
// by either method. The zero value is empty; it is safe for concurrent use.
type Persisted struct{ texts textStore }

// Post expands the body of a POST request.
func (p *Persisted) Post(owner, contentType string, body []byte) ([]byte, error) {
	text := JSONText(contentType, body)
	if !mayBePersisted(text) {
		return nil, nil
	}
	params, err := readBody(text)
	if err != nil {
		return nil, nil //nolint:nilerr // no persisted request, and a Parser says what is wrong
	}
	return p.expand(owner, params)
}

// Get expands the URL parameters of a GET request.
func (p *Persisted) Get(owner string, values url.Values) ([]byte, error) {
	given := values["extensions"]
	if !slices.ContainsFunc(given, func(s string) bool { return mayBePersisted([]byte(s)) }) {
		return nil, nil
	}
	if len(given) > 1 {
		return nil, refuse(Malformed, `the parameter "extensions" is repeated`)
	}
	params, err := readURL(values)
	if err != nil {
		return nil, err
	}
	params.extensions = []byte(given[0])
	return p.expand(owner, params)
}

// mayBePersisted spares nearly all other requests a second reading.
func mayBePersisted(text []byte) bool {
	return bytes.Contains(text, []byte(persistedKey)) || bytes.Contains(text, []byte(`\u00`))
}

func (p *Persisted) expand(owner string, params parameters) ([]byte, error) {
	extension, err := member(params.extensions, "extensions", persistedKey)
	if extension == nil || err != nil {
		return nil, err
	}
	version, err := member(extension, persistedKey, "version")
	if err != nil {
		return nil, err
	}
	hasText := params.query != nil && !rawjson.IsNull(params.query) && string(params.query) != `""`
	if !slices.Contains([]string{"", "1", "1.0", `"1"`}, string(version)) {
		if hasText {
			return nil, nil // an extension that we do not know
		}
		return nil, refuse(UnknownVersion, "PersistedQueryNotSupported")
	}
	hash, err := readHash(extension)
	if err != nil {
		return nil, err
	}
	if !hasText {
		if params.query = p.texts.get(owner, hash); params.query == nil {
			return nil, refuse(UnknownHash, "PersistedQueryNotFound")
		}
	}
	if err := params.checkTypes(); err != nil {
		return nil, err
	}
	if hasText {
		if params.query, err = p.register(owner, hash, params.query); err != nil {
			return nil, err
		}
	}
	return params.plainBody(), nil
}

// register returns the text in the one spelling that is kept.
func (p *Persisted) register(owner string, hash textHash, quoted []byte) ([]byte, error) {
	text, err := unquote("query", quoted)
	if err != nil {
		return nil, err
	}
	if sha256.Sum256(text) != hash {
		return nil, refuse(WrongHash, "provided sha does not match query")
	}
	quoted = quote(string(text))
	p.texts.put(owner, hash, quoted)
	return quoted, nil
}

// plainBody leaves out what changes no answer, and clients send by one method only.
func (p *parameters) plainBody() []byte {
	variables := p.variables
	if string(variables) == "{}" {
		variables = nil
	}
	body := buildBody(p.query, variables)
	if p.operationName == nil || string(p.operationName) == `""` {
		return body
	}
	return slices.Concat(body[:len(body)-1], []byte(`,"operationName":`), p.operationName, []byte("}"))
}

func readHash(extension []byte) (hash textHash, err error) {
	quoted, err := member(extension, persistedKey, "sha256Hash")
	if err != nil {
		return hash, err
	}
	if digits, err := unquote("sha256Hash", quoted); err == nil && len(digits) == hex.EncodedLen(len(hash)) {
		if _, err := hex.Decode(hash[:], digits); err == nil {
			return hash, nil
		}
	}
	return hash, refuse(Malformed, `"sha256Hash" must be a string of 64 hex digits`)
}

// member returns the value of a key in the object of that name; nil if either is absent or null.
func member(object []byte, name, key string) (found []byte, err error) {
	if object == nil || rawjson.IsNull(object) {
		return nil, nil
	}
	count := 0
	err = rawjson.Members(object, func(k, value []byte) error {
		if string(k) == key {
			found, count = value, count+1
		}
		return nil
	})
	switch {
	case err != nil:
		return nil, refuse(Malformed, "%q must be a JSON object", name)
	case count > 1:
		return nil, refuse(Malformed, "the key %q is repeated", key)
	case rawjson.IsNull(found):
		return nil, nil
	}
	return found, nil
}
