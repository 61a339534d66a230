package httppool

import (
	"bufio"
	"bytes"
	"io"
	"iter"
	"net/http"
	"strconv"
	"strings"
)

// Reply is a server's final answer to a request.
type Reply struct {
	Status        int
	ContentLength int64 // -1 if unknown
	Body          io.ReadCloser

	// Its headers are one or the other.
	parsed *http.Response
	lines  string
}

// Header returns the first value under a canonical name, or "".
func (r *Reply) Header(name string) string {
	if r.parsed != nil {
		return r.parsed.Header.Get(name)
	}
	for key, value := range fields(r.lines) {
		if isNamed(key, name) {
			return value
		}
	}
	return ""
}

func isNamed(key, name string) bool { return len(key) == len(name) && strings.EqualFold(key, name) }

// fields splits header lines. One without a colon has no key.
func fields(lines string) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		for line := ""; lines != ""; {
			line, lines, _ = strings.Cut(lines, "\r\n")
			key, value, found := strings.Cut(line, ":")
			if !found {
				key = ""
			}
			if !yield(key, strings.Trim(value, " ")) {
				return
			}
		}
	}
}

// readPlainHead reads the head that nearly every answer has: a 200 of a given
// length on a connection that stays open, spelled simply and already buffered. It
// reads nothing of any other head, which is left to net/http.
func (r *Reply) readPlainHead(in *bufio.Reader) bool {
	const status = "HTTP/1.1 200 OK\r\n"
	buffered, _ := in.Peek(in.Buffered())
	end := bytes.Index(buffered, []byte("\r\n\r\n"))
	if end < len(status) || string(buffered[:len(status)]) != status {
		return false
	}
	lines, length := string(buffered[len(status):end]), ""
	for key, value := range fields(lines) {
		switch {
		case !isPlainName(key), !isOneLine(value), isNamed(key, "Transfer-Encoding"),
			isNamed(key, "Connection") && value != "keep-alive":
			return false
		case isNamed(key, "Content-Length"):
			if length != "" || value == "" {
				return false
			}
			length = value
		}
	}
	n, err := strconv.ParseUint(length, 10, 63)
	if err != nil || n == 0 {
		return false
	}
	_, _ = in.Discard(end + len("\r\n\r\n")) // it is buffered
	r.Status, r.ContentLength, r.lines = http.StatusOK, int64(n), lines
	return true
}

func isPlainName(key string) bool {
	for i := range len(key) {
		if c := key[i]; c|0x20-'a' >= 26 && c-'0' >= 10 && c != '-' {
			return false
		}
	}
	return key != ""
}

// sizedBody gives its end together with its last bytes, and fails if they never come.
type sizedBody struct {
	in   io.Reader
	left int64
}

func (b *sizedBody) Read(p []byte) (int, error) {
	n, err := b.in.Read(p[:min(int64(len(p)), b.left)])
	if b.left -= int64(n); b.left == 0 {
		return n, io.EOF
	}
	return n, unexpected(err)
}
