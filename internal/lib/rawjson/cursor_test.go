package rawjson_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"graphgateway/internal/lib/rawjson"
)

// readRows reads {"rows":[{"name":"…"},…]}, and skips everything else.
func readRows(document string) (names []string, err error) {
	return readNames(rawjson.NewCursor([]byte(document)))
}

func readNames(c *rawjson.Cursor) (names []string, err error) {
	for key := range c.Members() {
		if string(key) != "rows" {
			continue
		}
		for range c.Elements() {
			name := ""
			for key := range c.Members() {
				if string(key) == "name" {
					name = string(c.Text())
				}
			}
			names = append(names, name)
		}
	}
	return names, c.End()
}

var cursorCases = map[string]string{
	` { "x" : [{"name":1}] , "rows" : [ {"name":"a","y":{}} , { "n\u0061me" : "b\n" } ] } `: `["a" "b\n"] <nil>`,
	`{"rows":[null,{"name":null},{}]}`:                    `["" "" ""] <nil>`,
	`{"rows":[1,{"name":[]},{"name":"c"}]}`:               `["" "" "c"] unexpected JSON type`,
	`{"rows":[{"name":"\ud800"},{"name":"d"}],"Rows":[]}`: `["" "d"] unexpected JSON type`,
	`{"rows":{}}`:              `[] unexpected JSON type`,
	`null`:                     `[] <nil>`,
	`{"rows":[{"name":"a"},]}`: `["a" ""] invalid JSON`,
	`{"rows":[]} x`:            `[] invalid JSON`,
	`{null:1}`:                 `[] invalid JSON`,
	`{"rows"`:                  `[] invalid JSON`,
	``:                         `[] invalid JSON`,
}

func TestCursor(t *testing.T) {
	for document, want := range cursorCases {
		if names, err := readRows(document); fmt.Sprintf("%q %v", names, err) != want {
			t.Errorf("%s: got %q %v, want %s", document, names, err, want)
		}
	}
}

func TestLongTextUsesTheBuffer(t *testing.T) {
	buffer := make([]byte, 64)
	c := rawjson.NewCursor([]byte(`"a\"b" `))
	if text := c.LongText(buffer); string(text) != `a"b` || &text[0] != &buffer[0] || c.End() != nil {
		t.Errorf("got %q, %v", text, c.End())
	}
}

// drip streams a document a byte at a time, overwriting what has been read.
func drip(document string) *rawjson.Cursor {
	var buffer []byte
	return rawjson.NewStream(func(unread []byte) []byte {
		if document == "" {
			return nil
		}
		buffer, document = append(append(buffer[:0], unread...), document[0]), document[1:]
		return buffer
	})
}

func FuzzCursor(f *testing.F) {
	for document := range cursorCases {
		f.Add(document)
	}
	f.Fuzz(func(t *testing.T, document string) {
		if strings.Count(document, "[")+strings.Count(document, "{") > 1000 {
			t.Skip("encoding/json allows more depth")
		}
		if _, err := readRows(document); errors.Is(err, rawjson.ErrSyntax) == json.Valid([]byte(document)) {
			t.Errorf("got %v, and encoding/json disagrees", err)
		}
		if whole, dripped := fmt.Sprint(readRows(document)), fmt.Sprint(readNames(drip(document))); dripped != whole {
			t.Errorf("a byte at a time: got %s, want %s", dripped, whole)
		}
	})
}
