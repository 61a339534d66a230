package auth

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"graphgateway/internal/lib/clock"
	"graphgateway/internal/lib/redact"
)

const (
	defaultURLInterval = 30 * time.Second
	// firstRetry replaces the interval until there are keys to serve with.
	firstRetry      = 2 * time.Second
	keyListTimeout  = 2 * time.Minute
	maxKeyListBytes = 1 << 30
)

// keyList is one answer of the URL source.
type keyList struct {
	table   *keyTable
	etag    string
	bad     int      // entries left out, or denied for a restriction that cannot be read
	unknown []string // fields
}

func (s *Service) pollURL(ctx context.Context) {
	var last keyList
	for {
		list, err := fetchKeyList(ctx, &s.options, last)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			s.sourceErrors.Inc()
			s.log.Error("API keys not refreshed", "error", err)
		case list.table != last.table:
			s.keys.Store(list.table)
			s.badRecords.Add(float64(list.bad))
			if last.table == nil || list.bad != last.bad || list.table.size.Load() != last.table.size.Load() {
				s.log.Info("API keys loaded", "keys", list.table.size.Load(), "unreadable", list.bad)
			}
			if !slices.Equal(list.unknown, last.unknown) && list.unknown != nil {
				s.log.Warn("the key source sends fields that are ignored; a misspelt restriction does not apply", "fields", list.unknown)
			}
			last = list
		}
		interval := cmp.Or(s.options.URLInterval, defaultURLInterval)
		if !s.Ready() {
			interval = min(interval, firstRetry)
		}
		if !clock.Sleep(ctx, interval) {
			return
		}
	}
}

// fetchKeyList returns last if the source says that nothing has changed.
func fetchKeyList(ctx context.Context, options *Options, last keyList) (keyList, error) {
	ctx, cancel := context.WithTimeout(ctx, keyListTimeout)
	defer cancel()
	response, err := options.ask(ctx, http.MethodGet, options.URL, options.URLToken, last.etag)
	if err != nil {
		return keyList{}, fmt.Errorf("key source: %w", err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotModified {
		return last, nil
	}
	list, err := readKeyList(http.MaxBytesReader(nil, response.Body, maxKeyListBytes))
	if err != nil {
		return keyList{}, fmt.Errorf("key source: %w", err)
	}
	list.etag = response.Header.Get("ETag")
	return list, nil
}

// ask makes a request to the key issuer. Its errors quote neither the URL nor the body.
func (o *Options) ask(ctx context.Context, method string, target *url.URL, token, etag string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, target.String(), nil)
	if err != nil {
		return nil, errors.New("its URL cannot be requested")
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	if etag != "" {
		request.Header.Set("If-None-Match", etag)
	}
	response, err := cmp.Or(o.HTTPClient, http.DefaultClient).Do(request)
	if err != nil {
		return nil, redact.Error(err, target, token)
	}
	if status := response.StatusCode; status/100 != 2 && (status != http.StatusNotModified || etag == "") {
		response.Body.Close()
		return nil, fmt.Errorf("status %d", status)
	}
	return response, nil
}

// readKeyList reads {"api_keys":[…]} one entry at a time, so that the text is
// never in memory whole. One bad entry does not hold back the others.
func readKeyList(body io.Reader) (keyList, error) {
	buffered := bufio.NewReaderSize(body, 64<<10)
	if start, _ := buffered.Peek(3); string(start) == "\ufeff" {
		_, _ = buffered.Discard(3)
	}
	decoder := json.NewDecoder(buffered)
	var list keyList
	err := expect(decoder, '{')
	for err == nil && decoder.More() {
		var name json.Token
		switch name, err = decoder.Token(); {
		case err != nil:
		case name == "api_keys":
			err = list.readEntries(decoder)
		default:
			err = decoder.Decode(new(json.RawMessage))
		}
	}
	if err == nil {
		err = expect(decoder, '}')
	}
	switch _, syntax := errors.AsType[*json.SyntaxError](err); {
	case syntax:
		return keyList{}, fmt.Errorf("the answer is not JSON after byte %d", decoder.InputOffset())
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return keyList{}, errors.New("the answer is cut short")
	case err != nil:
		return keyList{}, err
	case list.table == nil:
		return keyList{}, errNoKeyList
	case list.bad > 0 && list.table.size.Load() == 0:
		return keyList{}, fmt.Errorf("none of the answer's %d entries has a key of 32 hex digits", list.bad)
	}
	return list, nil
}

var errNoKeyList = errors.New(`the answer is not of the form {"api_keys":[…]}`)

func expect(decoder *json.Decoder, want json.Delim) error {
	token, err := decoder.Token()
	if err == nil && token != want {
		return errNoKeyList
	}
	return err
}

func (l *keyList) readEntries(decoder *json.Decoder) error {
	if err := expect(decoder, '['); err != nil {
		return err
	}
	l.table = new(keyTable)
	var raw json.RawMessage
	for decoder.More() {
		if err := decoder.Decode(&raw); err != nil {
			return err
		}
		l.noteUnknown(raw)
		var listed listedKey
		mistyped := json.Unmarshal(raw, &listed) != nil
		e, ok := listed.entry(mistyped)
		if ok {
			l.table.put(e)
		}
		if !ok || (e.rules != nil && e.rules.unreadable) {
			l.bad++
		}
	}
	return expect(decoder, ']')
}
