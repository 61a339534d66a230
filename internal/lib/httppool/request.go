package httppool

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// Request is what Do sends. The Pool adds Host, User-Agent, Accept-Encoding and
// Content-Length.
type Request struct {
	Method string
	URL    *url.URL
	Header []Field
	// Body must not be modified: a large one may still be read after Do returns.
	Body []byte
}

// Field is one header.
type Field struct{ Name, Value string }

// check keeps a URL or a value from adding lines to the request. Its errors quote
// neither, since both may be secrets.
func (r *Request) check(target string) error {
	if r.URL.Scheme != "http" && r.URL.Scheme != "https" {
		return errors.New("the URL is not http or https")
	}
	if !isOneWord(r.Method) || !isOneWord(target) {
		return errors.New("the URL has a space or a control character")
	}
	for _, field := range r.Header {
		if !isOneWord(field.Name) || !isOneLine(field.Value) {
			return fmt.Errorf("header %q has a control character", field.Name)
		}
	}
	return nil
}

func isOneWord(text string) bool { return isOneLine(text) && !strings.Contains(text, " ") }

func isOneLine(text string) bool {
	for i := range len(text) {
		if text[i] < ' ' || text[i] == 0x7f {
			return false
		}
	}
	return true
}

func (r *Request) appendHead(out []byte, target, host, userAgent string) []byte {
	out = append(append(append(append(out, r.Method...), ' '), target...), " HTTP/1.1\r\n"...)
	out = appendField(out, "Host", host)
	out = appendField(out, "User-Agent", userAgent)
	out = appendField(out, "Accept-Encoding", "gzip")
	for _, field := range r.Header {
		out = appendField(out, field.Name, field.Value)
	}
	if len(r.Body) > 0 || r.Method != http.MethodGet {
		out = append(strconv.AppendInt(append(out, "Content-Length: "...), int64(len(r.Body)), 10), "\r\n"...)
	}
	return append(out, "\r\n"...)
}

func appendField(out []byte, name, value string) []byte {
	return append(append(append(append(out, name...), ": "...), value...), "\r\n"...)
}

// RoundTrip makes a Pool the Transport of an http.Client, for GET and POST.
func (p *Pool) RoundTrip(r *http.Request) (_ *http.Response, err error) {
	request := Request{Method: r.Method, URL: r.URL}
	if r.Body != nil {
		defer r.Body.Close()
		if request.Body, err = io.ReadAll(r.Body); err != nil {
			return nil, err
		}
	}
	for name, values := range r.Header {
		for _, value := range values {
			request.Header = append(request.Header, Field{name, value})
		}
	}
	reply, err := p.exchange(r.Context(), &request, true)
	if err != nil {
		return nil, err
	}
	reply.parsed.Body, reply.parsed.ContentLength = reply.Body, reply.ContentLength
	return reply.parsed, nil
}
