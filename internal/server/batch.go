package server

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/klauspost/compress/gzip"

	"graphgateway/internal/dispatch"
	"graphgateway/internal/graphql"
	"graphgateway/internal/lib/rawjson"
)

const (
	// batchWidth is the most members that are begun and not yet written.
	batchWidth = 10
	// batchReadTime is how long, in all, a batch waits for its client to read.
	batchReadTime = time.Minute
)

// batch answers a list of requests, and writes each answer as its turn comes.
// A member holds a place among the queries in flight until then, so a batch
// needs no more memory than as many single queries. Where places are short it
// narrows, down to the one that its request holds.
type batch struct {
	s       *Server
	r       *http.Request
	whole   *dispatch.Query
	members [][]byte

	begun   int
	pending []chan *dispatch.Outcome // in order
}

func (s *Server) serveBatch(w http.ResponseWriter, r *http.Request, q *dispatch.Query, text []byte) {
	members, err := graphql.SplitBatch(text)
	if err != nil {
		s.writeOutcome(w, r, s.refuse(q, unreadable(err)))
		return
	}
	b := &batch{s: s, r: r, whole: q, members: members}
	list := newListWriter(w, r)
	defer list.close()
	ctx, abandon := context.WithCancel(r.Context())
	defer abandon()
	for b.widen(ctx); len(b.pending) > 0; b.widen(ctx) {
		outcome := <-b.pending[0]
		if list.add(s.memberText(outcome)) != nil {
			abandon()
		}
		outcome.Close()
		if b.pending = b.pending[1:]; len(b.pending) > 0 {
			s.inFlight.Add(-1)
		}
	}
}

// widen begins as many members as there is room for.
func (b *batch) widen(ctx context.Context) {
	for ctx.Err() == nil && b.begun < len(b.members) && len(b.pending) < batchWidth {
		if len(b.pending) > 0 && b.s.checkRoom(b.s.inFlight.Add(1)) != nil {
			b.s.inFlight.Add(-1)
			return
		}
		b.pending = append(b.pending, b.begin(ctx, b.begun))
		b.begun++
	}
}

func (b *batch) begin(ctx context.Context, index int) chan *dispatch.Outcome {
	q := *b.whole
	q.ID, q.Received = q.ID+"."+strconv.Itoa(index), time.Now()
	q.ContentType, q.Body = jsonType, b.members[index]
	done := make(chan *dispatch.Outcome, 1)
	if index > 0 { // the first was admitted as the request
		var refusal *dispatch.Error
		if q.Grant, refusal = b.s.admit(b.r); refusal != nil {
			done <- b.s.refuse(&q, refusal)
			return done
		}
	}
	go func() { done <- b.s.serveMember(ctx, &q) }()
	return done
}

func (s *Server) serveMember(ctx context.Context, q *dispatch.Query) (outcome *dispatch.Outcome) {
	defer func() {
		if panicked := recover(); panicked != nil {
			outcome = &dispatch.Outcome{Err: s.logPanic(panicked)}
		}
	}()
	outcome = s.serve(ctx, q)
	if len(outcome.Body) > smallBody {
		return outcome // and counts against the memory for replies until it is closed
	}
	// Its report need not wait for a slower member.
	defer outcome.Close()
	return &dispatch.Outcome{Err: outcome.Err, Body: bytes.Clone(outcome.Body)}
}

// memberText is one JSON object, whatever an indexer sent: more or less would
// pass for the answers to other members.
func (s *Server) memberText(outcome *dispatch.Outcome) []byte {
	failure := outcome.Err
	if failure == nil {
		if rawjson.Members(outcome.Body, func(_, _ []byte) error { return nil }) == nil {
			return outcome.Body
		}
		failure = dispatch.BadQuery("the indexer's reply is no JSON object: send this request alone to see it")
	}
	text, _ := json.Marshal(s.render(failure)) // it has no value that can fail
	return text
}

// listWriter sends a JSON array piece by piece.
type listWriter struct {
	out        io.Writer
	zipper     *gzip.Writer // nil for a plain reply
	connection *http.ResponseController
	separator  string
	patience   time.Duration
	err        error
}

func newListWriter(w http.ResponseWriter, r *http.Request) *listWriter {
	l := &listWriter{out: w, connection: http.NewResponseController(w), separator: "[", patience: batchReadTime}
	if w.Header().Set("Content-Type", jsonType); wantsStatuses(r) {
		w.Header().Set("Content-Type", graphQLResponseType)
	}
	if accepts(r.Header["Accept-Encoding"], "gzip") {
		w.Header().Set("Content-Encoding", "gzip")
		// This level holds no memory while the next answer is awaited.
		l.zipper, _ = gzip.NewWriterLevel(w, gzip.StatelessCompression)
		l.out = l.zipper
	}
	l.setDeadline(time.Time{})
	return l
}

func (l *listWriter) add(element []byte) error {
	began := time.Now()
	l.setDeadline(began.Add(l.patience))
	l.write([]byte(l.separator))
	l.write(element)
	l.setDeadline(time.Time{})
	l.separator, l.patience = ",", l.patience-time.Since(began)
	return l.err
}

func (l *listWriter) close() {
	l.setDeadline(time.Now().Add(l.patience))
	if l.write([]byte("]")); l.zipper != nil {
		_ = l.zipper.Close() // fails only if the client has left
	}
}

func (l *listWriter) write(text []byte) {
	if l.err == nil {
		_, l.err = l.out.Write(text)
	}
}

func (l *listWriter) setDeadline(at time.Time) {
	_ = l.connection.SetWriteDeadline(at) // fails only where there is none
}
