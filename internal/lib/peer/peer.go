// Package peer asks GraphQL questions over HTTP of servers that may be hostile.
// No reply is read past the caller's limit, a list is held only a row at a time,
// and an error may be shown only once Describe has removed the peer's secrets.
package peer

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"graphgateway/internal/lib/rawjson"
	"graphgateway/internal/lib/redact"
	"graphgateway/internal/lib/text"
)

// MaxErrorBytes bounds what Describe returns.
const MaxErrorBytes = 256

var errTooLarge = errors.New("the reply is too large")

// StatusError is a reply other than 200.
type StatusError struct {
	Code int
	body string
}

func (e *StatusError) Error() string {
	return strings.TrimSpace(fmt.Sprintf("status %d %s", e.Code, e.body))
}

// QueryError is the first message of a GraphQL reply that has errors.
type QueryError string

func (e QueryError) Error() string { return "GraphQL error: " + string(e) }

// firstError decodes a GraphQL error list in constant memory.
type firstError [1]struct{ Message string }

func (e firstError) err() error {
	if e[0].Message == "" {
		return nil
	}
	return QueryError(e[0].Message)
}

// Peer is one HTTP endpoint.
type Peer struct {
	Client *http.Client
	URL    *url.URL
	Token  string
}

// At resolves path as a relative reference, as the reference gateway does.
func (p Peer) At(path string) Peer {
	p.URL = p.URL.ResolveReference(&url.URL{Path: path})
	return p
}

// open posts a GraphQL query, or sends a GET if there is none, and returns the
// body of a 200.
func (p Peer) open(ctx context.Context, query string) (io.ReadCloser, error) {
	method, body := http.MethodGet, []byte(nil)
	if query != "" {
		method = http.MethodPost
		body, _ = json.Marshal(map[string]string{"query": query}) // strings always encode
	}
	request, err := http.NewRequestWithContext(ctx, method, p.URL.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if query != "" {
		request.Header.Set("Content-Type", "application/json")
	}
	if p.Token != "" {
		request.Header.Set("Authorization", "Bearer "+p.Token)
	}
	response, err := p.Client.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		start, _ := io.ReadAll(io.LimitReader(response.Body, 4*MaxErrorBytes)) // the status says enough
		return nil, &StatusError{response.StatusCode, string(start)}
	}
	return response.Body, nil
}

// Read puts a reply of less than limit bytes into buffer.
func (p Peer) Read(ctx context.Context, query string, limit int64, buffer *bytes.Buffer) error {
	body, err := p.open(ctx, query)
	if err != nil {
		return err
	}
	defer body.Close()
	buffer.Reset()
	_, err = buffer.ReadFrom(&meter{body, &limit})
	return err
}

// Describe turns an error into a short text that holds none of the peer's
// secrets, which a URL may carry anywhere but in its host.
func (p Peer) Describe(err error) string {
	return text.Clip(redact.Error(err, p.URL, p.Token).Error(), MaxErrorBytes)
}

// meter fails with errTooLarge once left bytes are read.
type meter struct {
	reader io.Reader
	left   *int64
}

func (m *meter) Read(p []byte) (int, error) {
	if *m.left <= 0 {
		return 0, errTooLarge
	}
	n, err := m.reader.Read(p[:min(int64(len(p)), *m.left)])
	*m.left -= int64(n)
	return n, err
}

// ReadAnswer reads a GraphQL reply, bare or in an indexer's envelope, and has
// readData read its data, also beside a QueryError. The envelope's content is
// decoded into *unquoted, whose memory can so be used again.
func ReadAnswer(body []byte, unquoted *[]byte, readData func(*rawjson.Cursor)) error {
	var failure firstError
	var read func(body []byte) error
	wrapped := false
	read = func(body []byte) (err error) {
		c := rawjson.NewCursor(body)
		for key := range c.Members() {
			switch string(key) {
			case "graphQLResponse":
				if wrapped {
					return errors.New("graphQLResponse is repeated")
				}
				wrapped = true
				if inner := c.LongText(*unquoted); inner != nil {
					*unquoted, err = inner, read(inner)
				}
			case "errors":
				_ = json.Unmarshal(c.Raw(), &failure) // End tells of bad syntax
			case "data":
				readData(c)
			}
		}
		if syntax := c.End(); errors.Is(syntax, rawjson.ErrSyntax) {
			return syntax
		}
		return err
	}
	if err := read(body); err != nil {
		return fmt.Errorf("not a GraphQL reply: %w", err)
	}
	return failure.err()
}

// DecodeAnswer is ReadAnswer for a small reply. A value of the wrong type is left zero.
func DecodeAnswer[T any](body []byte, data *T) error {
	return ReadAnswer(body, new([]byte), func(c *rawjson.Cursor) {
		_ = json.Unmarshal(c.Raw(), data) // ReadAnswer tells of bad syntax
	})
}

// Digits is a block number or a timestamp, which may be sent as a string.
type Digits struct {
	value          uint64
	present, valid bool
}

// DigitsOf reads a JSON value.
func DigitsOf(raw []byte) Digits {
	text := bytes.Trim(raw, `"`)
	if len(text) == 0 || string(raw) == "null" {
		return Digits{}
	}
	value, err := strconv.ParseUint(string(text), 10, 63)
	return Digits{value, true, err == nil}
}

// UnmarshalJSON never fails, so that junk spoils only this value.
func (d *Digits) UnmarshalJSON(data []byte) error {
	*d = DigitsOf(data)
	return nil
}

// Uint returns the number, and whether there is a valid one.
func (d Digits) Uint() (uint64, bool) { return d.value, d.valid }

// Junk reports whether something other than a number, null or "" was sent.
func (d Digits) Junk() bool { return d.present && !d.valid }

// Meta is graph-node's _meta field.
type Meta struct {
	Block struct {
		Number, Timestamp Digits
		Hash              string
	}
	HasIndexingErrors bool
}
