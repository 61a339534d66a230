package live

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"sync"
	"unicode/utf8"

	"graphgateway/internal/dispatch"
	"graphgateway/internal/lib/text"
)

// Push is an answer that all of a poller's subscribers share. It is immutable.
type Push struct {
	Outcome *dispatch.Outcome

	digest    digest
	encodings [formats]struct {
		once  sync.Once
		bytes []byte
	}
}

// Format names a transport's encoding of a Push.
type Format int

// The formats.
const (
	Event Format = iota
	Message
	formats
)

// Encoded returns what encode made of the answer when a format was first asked for.
func (p *Push) Encoded(format Format, encode func(*dispatch.Outcome) []byte) []byte {
	encoding := &p.encodings[format]
	encoding.once.Do(func() { encoding.bytes = encode(p.Outcome) })
	return encoding.bytes
}

// digest is equal for answers that tell a client the same.
type digest [sha256.Size]byte

// digestOf leaves out all of an error but its message, since graph-node writes
// locations in random order.
func digestOf(o *dispatch.Outcome) digest {
	var parts struct {
		Data   json.RawMessage
		Errors []struct{ Message string }
	}
	if !o.HasErrors || json.Unmarshal(o.Body, &parts) != nil {
		return sha256.Sum256(o.Body)
	}
	essence, _ := json.Marshal(parts) // it has just been read
	return sha256.Sum256(essence)
}

// Embeddable reports whether a body is one JSON object, and so cannot break out of a message.
func Embeddable(body []byte) bool {
	return bytes.HasPrefix(bytes.TrimSpace(body), []byte("{")) && utf8.Valid(body) && json.Valid(body)
}

const maxMistakeBytes = 16 << 10

// mistakeIn returns the end that an answer without data calls for, in graph-node's words.
func mistakeIn(o *dispatch.Outcome) *End {
	var read struct {
		Errors []struct {
			Message   string `json:"message"`
			Locations []struct {
				Line   int `json:"line"`
				Column int `json:"column"`
			} `json:"locations,omitempty"`
		}
	}
	if json.Unmarshal(o.Body, &read) == nil && len(read.Errors) > 0 {
		if list, _ := json.Marshal(read.Errors); len(list) <= maxMistakeBytes {
			return &End{Reason: ReasonQuery, Errors: list}
		}
	}
	return &End{Reason: ReasonQuery, Err: Unreadable(o.Body)}
}

// Unreadable words a reply that is no GraphQL response, such as an own indexer's refusal of a request.
func Unreadable(body []byte) *dispatch.Error { return dispatch.BadQuery(text.Clip(string(body), 300)) }
