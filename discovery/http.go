package discovery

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

const maxErrorBytes = 256

var errTooLarge = errors.New("the reply is too large")

// statusError is a reply other than 200.
type statusError struct {
	code int
	body string
}

func (e *statusError) Error() string {
	return strings.TrimSpace(fmt.Sprintf("status %d %s", e.code, e.body))
}

// queryError is the first message of a GraphQL reply that has errors.
type queryError string

func (e queryError) Error() string { return "GraphQL error: " + string(e) }

// firstError decodes a GraphQL error list in constant memory.
type firstError [1]struct{ Message string }

func (e firstError) err() error {
	if e[0].Message == "" {
		return nil
	}
	return queryError(e[0].Message)
}

// peer is one HTTP endpoint.
type peer struct {
	client *http.Client
	url    *url.URL
	token  string
}

// at resolves path as a relative reference, as the reference gateway does.
func (p peer) at(path string) peer {
	p.url = p.url.ResolveReference(&url.URL{Path: path})
	return p
}

// open posts a GraphQL query, or sends a GET if there is none, and returns the
// body of a 200.
func (p peer) open(ctx context.Context, query string) (io.ReadCloser, error) {
	method, body := http.MethodGet, []byte(nil)
	if query != "" {
		method = http.MethodPost
		body, _ = json.Marshal(map[string]string{"query": query}) // strings always encode
	}
	request, err := http.NewRequestWithContext(ctx, method, p.url.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if query != "" {
		request.Header.Set("Content-Type", "application/json")
	}
	if p.token != "" {
		request.Header.Set("Authorization", "Bearer "+p.token)
	}
	response, err := p.client.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		start, _ := io.ReadAll(io.LimitReader(response.Body, 4*maxErrorBytes)) // the status says enough
		return nil, &statusError{response.StatusCode, string(start)}
	}
	return response.Body, nil
}

// read puts a reply of less than limit bytes into buffer.
func (p peer) read(ctx context.Context, query string, limit int64, buffer *bytes.Buffer) error {
	body, err := p.open(ctx, query)
	if err != nil {
		return err
	}
	defer body.Close()
	buffer.Reset()
	_, err = buffer.ReadFrom(&meter{body, limit})
	return err
}

// describe turns an error into a short text that holds none of the peer's
// secrets, which a URL may carry anywhere but in its host.
func (p peer) describe(err error) string {
	return text.Clip(redact.Error(err, p.url, p.token).Error(), maxErrorBytes)
}

// meter fails with errTooLarge once left bytes are read.
type meter struct {
	reader io.Reader
	left   int64
}

func (m *meter) Read(p []byte) (int, error) {
	if m.left <= 0 {
		return 0, errTooLarge
	}
	n, err := m.reader.Read(p[:min(int64(len(p)), m.left)])
	m.left -= int64(n)
	return n, err
}

// readAnswer reads a GraphQL reply, bare or in an indexer's envelope, and has
// readData read its data, also beside a queryError. The envelope's content is
// decoded into *unquoted, whose memory can so be used again.
func readAnswer(body []byte, unquoted *[]byte, readData func(*rawjson.Cursor)) error {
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
				_ = decodeLeniently(c.Raw(), &failure) // End tells of bad syntax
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

// decodeAnswer is readAnswer for a small reply. A value of the wrong type is left zero.
func decodeAnswer[T any](body []byte, data *T) error {
	return readAnswer(body, new([]byte), func(c *rawjson.Cursor) {
		_ = decodeLeniently(c.Raw(), data) // readAnswer tells of bad syntax
	})
}

func decodeLeniently[T any](body []byte, into *T) error {
	err := json.Unmarshal(body, into)
	if _, mistyped := errors.AsType[*json.UnmarshalTypeError](err); mistyped {
		return nil
	}
	return err
}

// digits is a block number or a timestamp, which may be sent as a string.
type digits struct {
	value          uint64
	present, valid bool
}

func digitsOf(raw []byte) digits {
	text := bytes.Trim(raw, `"`)
	if len(text) == 0 || string(raw) == "null" {
		return digits{}
	}
	value, err := strconv.ParseUint(string(text), 10, 63)
	return digits{value, true, err == nil}
}

func (d *digits) UnmarshalJSON(data []byte) error {
	*d = digitsOf(data)
	return nil
}

func (d digits) uint() (uint64, bool) { return d.value, d.valid }
