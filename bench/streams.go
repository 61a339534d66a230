//go:build linux

package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"github.com/coder/websocket"

	"graphgateway/internal/devnet"
)

var subscriptionBody = []byte(`{"query":` + strconv.Quote("subscription "+devnet.Query) + `}`)

// protocol subscribes on a connection of its own, and hands over each message
// that should hold an answer. It returns why it ended, which is never nil.
type protocol func(ctx context.Context, client *http.Client, url string, header http.Header, receive func([]byte) error) error

func overWebSocket(ctx context.Context, client *http.Client, url string, header http.Header, receive func([]byte) error) error {
	//nolint:bodyclose // Dial owns the body
	conn, _, err := websocket.Dial(ctx, url, &websocket.DialOptions{HTTPClient: client, HTTPHeader: header, Subprotocols: []string{"graphql-transport-ws"}})
	if err != nil {
		return err
	}
	defer func() { _ = conn.CloseNow() }() // it has nothing to tell
	send := func(text string) error { return conn.Write(ctx, websocket.MessageText, []byte(text)) }
	var message bytes.Buffer
	for err = send(`{"type":"connection_init"}`); err == nil; message.Reset() {
		var reader io.Reader
		if _, reader, err = conn.Reader(ctx); err == nil {
			_, err = message.ReadFrom(reader)
		}
		switch {
		case err != nil:
		case bytes.Contains(message.Bytes(), []byte(`"connection_ack"`)):
			err = send(`{"id":"1","type":"subscribe","payload":` + string(subscriptionBody) + `}`)
		case bytes.Contains(message.Bytes(), []byte(`"ping"`)):
			err = send(`{"type":"pong"}`)
		default:
			err = receive(message.Bytes())
		}
	}
	return err
}

func overEventStream(ctx context.Context, client *http.Client, url string, header http.Header, receive func([]byte) error) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(subscriptionBody))
	if err != nil {
		return err
	}
	request.Header = header.Clone()
	request.Header.Set("Accept", "text/event-stream")
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	lines := bufio.NewScanner(response.Body)
	for lines.Scan() {
		if data, ok := bytes.CutPrefix(lines.Bytes(), []byte("data:")); ok {
			if err := receive(data); err != nil {
				return err
			}
		} else if bytes.HasPrefix(lines.Bytes(), []byte("{")) {
			return fmt.Errorf("status %d, and no stream: %.300s", response.StatusCode, lines.Bytes())
		}
	}
	return cmp.Or(lines.Err(), fmt.Errorf("the stream ended, with status %d", response.StatusCode))
}

// blockOf finds the block of an answer to devnet.Query. Decoding every push
// would make the load's CPU the limit.
func blockOf(message []byte) (uint64, error) {
	_, rest, _ := bytes.Cut(message, []byte(`"block":{"number":`))
	digits, _, _ := bytes.Cut(rest, []byte("}"))
	block, err := strconv.ParseUint(string(digits), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("a message is no answer: %.300s", message)
	}
	return block, nil
}
