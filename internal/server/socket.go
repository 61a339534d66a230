package server

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/coder/websocket"

	"graphgateway/auth"
	"graphgateway/internal/answers/live"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/lib/text"
)

// This file keeps a graphql-transport-ws connection; operations.go runs what it carries.

const (
	socketProtocol = "graphql-transport-ws"
	initTimeout    = 10 * time.Second
	maxInitBytes   = 8 << 10
	// idleSocket is how long one may stay without an operation.
	idleSocket     = 2 * time.Minute
	maxCloseReason = 120
)

// The protocol's close codes. Its client reconnects after closeForbidden and closeInitTimeout only.
const (
	closeBadRequest   websocket.StatusCode = 4400
	closeUnauthorized websocket.StatusCode = 4401
	closeForbidden    websocket.StatusCode = 4403
	closeSubprotocol  websocket.StatusCode = 4406
	closeInitTimeout  websocket.StatusCode = 4408
	closeDuplicateID  websocket.StatusCode = 4409
	closeSecondInit   websocket.StatusCode = 4429
)

// socket has one goroutine, which reads. Others run only while there is something to write.
type socket struct {
	server *Server
	conn   *websocket.Conn
	ctx    context.Context // its end cuts the connection
	cut    context.CancelFunc
	id     string
	client dispatch.ClientIDs
	target dispatch.Target
	wishes dispatch.Wishes
	// refusal is that of the path or the headers. A browser sees nothing of a refused
	// handshake, so each operation gets it.
	refusal *dispatch.Error

	// Owned by the reader.
	caller   live.Caller
	accepted bool
	count    uint64

	// The Hub's mutex is taken before this one.
	mu         sync.Mutex
	timer      *time.Timer
	operations map[string]*operation
	idleSince  time.Time
	woken      []*operation
	flushing   bool
	slow       bool
}

type socketMessage struct {
	Type    string
	ID      string
	Payload json.RawMessage
}

func (s *Server) serveSocket(w http.ResponseWriter, r *http.Request) {
	k := &socket{server: s, id: w.Header().Get(requestIDHeader), client: clientIDs(r.Header), operations: map[string]*operation{}}
	k.caller = s.callerOf(r, cmp.Or(keyIn(r.Header.Get("Authorization")), r.PathValue("key")))
	if k.target, k.refusal = s.readTarget(r); k.refusal == nil {
		k.wishes, k.refusal = s.readWishes(r.Header)
	}
	// Any page may connect, as any may post: no cookie counts, and Origin is checked against the key.
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: []string{socketProtocol}, InsecureSkipVerify: true})
	if err != nil {
		return // Accept has said why
	}
	// Refused only now, since graphql-ws retries after a close code but not after a status.
	if conn.Subprotocol() != socketProtocol {
		_ = conn.Close(closeSubprotocol, "use the subprotocol "+socketProtocol)
		return
	}
	k.conn = conn
	s.streams.mu.Lock()
	room := s.streams.closing.Err() == nil && s.streams.strangers < s.opts.Live.Limits().Max
	if room {
		s.streams.strangers++
		s.streams.handlers.Go(k.run) // returning frees the request and its stack
	}
	s.streams.mu.Unlock()
	if !room {
		_ = conn.Close(websocket.StatusTryAgainLater, "the gateway takes no more sockets now")
	}
}

// keyIn takes a key with or without "Bearer".
func keyIn(authorization string) string {
	if scheme, key, ok := strings.Cut(authorization, " "); ok && strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(key)
	}
	return authorization
}

func (k *socket) run() {
	k.ctx, k.cut = context.WithCancel(context.Background())
	k.timer = time.AfterFunc(initTimeout, func() { k.close(closeInitTimeout, "Connection initialisation timeout") })
	defer k.release()
	defer k.recoverPanic()
	defer context.AfterFunc(k.server.streams.closing, k.reconnect)()
	k.conn.SetReadLimit(maxInitBytes)
	for {
		_, data, err := k.conn.Read(k.ctx)
		if err != nil {
			return
		}
		var message socketMessage
		if json.Unmarshal(data, &message) != nil {
			message.Type = ""
		}
		if code, reason := k.receive(message); code != 0 {
			k.close(code, reason)
			return
		}
	}
}

func (k *socket) recoverPanic() {
	if panicked := recover(); panicked != nil {
		_ = k.server.logPanic(panicked)
		k.cut()
	}
}

// receive returns a code if the socket must close.
func (k *socket) receive(message socketMessage) (websocket.StatusCode, string) {
	switch message.Type {
	case "connection_init":
		return k.init(message.Payload)
	case "subscribe":
		return k.subscribe(message.ID, message.Payload)
	case "complete":
		k.complete(message.ID)
	case "ping":
		k.send([]byte(`{"type":"pong"}`))
	case "pong":
	default:
		return closeBadRequest, "a message must be a JSON object whose type is connection_init, subscribe, complete, ping or pong"
	}
	return 0, ""
}

func (k *socket) init(payload json.RawMessage) (websocket.StatusCode, string) {
	if k.accepted {
		return closeSecondInit, "Too many initialisation requests"
	}
	var params struct {
		Authorization string
		Headers       struct{ Authorization string }
	}
	if payload != nil && json.Unmarshal(payload, &params) != nil {
		return closeBadRequest, "the payload of connection_init must be an object, and its authorization a string"
	}
	k.caller.Key = cmp.Or(keyIn(cmp.Or(params.Authorization, params.Headers.Authorization)), k.caller.Key)
	streams := k.server.streams
	_, refusal := k.authenticate()
	if refusal == nil {
		streams.mu.Lock()
		if refusal = streams.sockets.Take(k.caller.Key, k.server.opts.Live.Limits(), "sockets"); refusal == nil {
			k.accepted = true
			streams.strangers--
		}
		streams.mu.Unlock()
	}
	if refusal != nil {
		k.server.opts.Dispatcher.Refused(&dispatch.Query{ID: k.id, Client: k.client, Received: time.Now(), Target: k.target}, refusal)
		if k.server.render(refusal); refusal.Retryable {
			return websocket.StatusTryAgainLater, refusal.Message
		}
		return closeForbidden, refusal.Message
	}
	k.conn.SetReadLimit(min(k.server.maxRequestBytes.Load(), live.MaxRequestBytes) + maxInitBytes)
	k.mu.Lock()
	k.timer.Stop()
	k.timer, k.idleSince = time.AfterFunc(keepAliveEvery, k.keepAlive), time.Now()
	k.mu.Unlock()
	k.send([]byte(`{"type":"connection_ack"}`))
	return 0, ""
}

func (k *socket) authenticate() (*auth.Grant, *dispatch.Error) {
	return k.server.authenticateKey(k.caller.Key, k.caller.Origin)
}

// keepAlive also finds a client that has stopped reading, long before buffers fill.
func (k *socket) keepAlive() {
	k.mu.Lock()
	idle := len(k.operations) == 0 && time.Since(k.idleSince) >= idleSocket
	k.mu.Unlock()
	if idle {
		k.close(websocket.StatusNormalClosure, "idle")
		return
	}
	k.write(k.conn.Ping)
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.ctx.Err() == nil {
		k.timer.Reset(keepAliveEvery)
	}
}

// send writes the parts as one message, without copying them together.
func (k *socket) send(parts ...[]byte) {
	k.write(func(ctx context.Context) error {
		if len(parts) == 1 {
			return k.conn.Write(ctx, websocket.MessageText, parts[0])
		}
		w, err := k.conn.Writer(ctx, websocket.MessageText)
		if err != nil {
			return err
		}
		for _, part := range parts {
			if _, err := w.Write(part); err != nil {
				return err
			}
		}
		return w.Close()
	})
}

// write cuts the connection if do takes too long. After any other error it is closing already.
func (k *socket) write(do func(context.Context) error) {
	late := time.AfterFunc(slowReader, func() {
		k.mu.Lock()
		k.slow = true
		k.mu.Unlock()
		k.cut()
	})
	defer late.Stop()
	_ = do(k.ctx)
}

func (k *socket) reconnect() { k.close(websocket.StatusServiceRestart, "reconnect") }

// close gives the client a moment to answer, and no more.
func (k *socket) close(code websocket.StatusCode, reason string) {
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		_ = k.conn.Close(code, text.Clip(reason, maxCloseReason))
	}()
	select {
	case <-closed:
	case <-time.After(farewell):
	}
	k.cut()
}

func (k *socket) release() {
	k.cut()
	k.mu.Lock()
	k.timer.Stop()
	operations, why := k.operations, live.ReasonLeft
	if k.operations = nil; k.slow {
		why = live.ReasonSlow
	}
	k.mu.Unlock()
	for _, op := range operations {
		op.stop(why)
	}
	streams := k.server.streams
	streams.mu.Lock()
	if k.accepted {
		streams.sockets.Release(k.caller.Key)
	} else {
		streams.strangers--
	}
	streams.mu.Unlock()
	go k.conn.CloseNow() //nolint:errcheck // it may wait for a Close under way, and has nothing to tell
}
