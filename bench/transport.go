//go:build linux

package main

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"
)

// transport does each exchange in its caller's goroutine. With http.Transport's two more for
// each connection, a flood fills the load's CPU, and the load then measures its own queue.
type transport struct {
	mu   sync.Mutex
	idle map[string][]*connection // by host
}

type connection struct {
	net.Conn
	in  *bufio.Reader
	out *bufio.Writer
}

func newClient() *http.Client {
	return &http.Client{Transport: &transport{idle: map[string][]*connection{}}}
}

func (t *transport) RoundTrip(request *http.Request) (*http.Response, error) {
	c, err := t.take(request)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(c.SetDeadline(time.Now().Add(queryLimit)), request.Write(c.out), c.out.Flush()); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	response, err := http.ReadResponse(c.in, request)
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	body := response.Body
	response.Body = closer{body, func() error {
		if err := body.Close(); err != nil || response.Close { // closing reads the rest
			return errors.Join(err, c.Close())
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.idle[request.URL.Host] = append(t.idle[request.URL.Host], c)
		return nil
	}}
	return response, nil
}

func (t *transport) take(request *http.Request) (*connection, error) {
	host := request.URL.Host
	t.mu.Lock()
	if idle := t.idle[host]; len(idle) > 0 {
		defer t.mu.Unlock()
		t.idle[host] = idle[:len(idle)-1]
		return idle[len(idle)-1], nil
	}
	t.mu.Unlock()
	socket, err := net.DialTimeout("tcp", host, queryLimit)
	if err != nil {
		return nil, err
	}
	if request.URL.Scheme == "https" {
		socket = tls.Client(socket, &tls.Config{ServerName: request.URL.Hostname()})
	}
	return &connection{socket, bufio.NewReader(socket), bufio.NewWriter(socket)}, nil
}

func (t *transport) CloseIdleConnections() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for host, idle := range t.idle {
		for _, c := range idle {
			_ = c.Close()
		}
		delete(t.idle, host)
	}
}

type closer struct {
	io.Reader
	close func() error
}

func (c closer) Close() error { return c.close() }
