package auth

import (
	"context"
	"encoding/hex"
	"errors"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
	"google.golang.org/protobuf/proto"

	"graphgateway/internal/pb/keyspb"
)

// topic delivers what is sent to it; nil marks the end of what was there at the start.
type topic chan *TopicRecord

func (c topic) follow(ctx context.Context, record func(TopicRecord), caughtUp func()) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case r := <-c:
			if r == nil {
				caughtUp()
			} else {
				record(*r)
			}
		}
	}
}

func (c topic) send(records ...*TopicRecord) {
	for _, r := range records {
		c <- r
	}
	synctest.Wait()
}

func recordOf(e *keyspb.KeyEvent) *TopicRecord {
	value, _ := proto.Marshal(e)
	return &TopicRecord{Value: value, Time: time.Now()}
}

func event(kind keyspb.EventType, id int32, key string) *TopicRecord {
	return recordOf(&keyspb.KeyEvent{EventType: kind, Id: id, Key: key})
}

const (
	created     = keyspb.EventType_CREATED
	rotated     = keyspb.EventType_ROTATED
	deleted     = keyspb.EventType_DELETED
	republished = keyspb.EventType_BOOTSTRAP
)

func runTopic(t *testing.T, options Options) (*Service, topic) {
	t.Helper()
	records := make(topic)
	options.Topic, options.PaymentRequired = records.follow, true
	s, _ := run(t, options)
	return s, records
}

func TestTopicSourceCreatesRotatesAndDeletes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, records := runTopic(t, Options{Defaults: Limits{RatePerSecond: 1}})
		records.send(event(created, 1, keyA), event(created, 2, keyC))
		if wantAuth(t, s, keyC, notFound); s.Ready() {
			t.Error("ready before the end of the topic")
		}
		records.send(event(deleted, 2, ""), nil)
		wantAuth(t, s, keyC, notFound)
		mustSpend(t, grant(t, s, keyA), 5)
		admitted(grant(t, s, keyA), visitor, 1)

		records.send(event(rotated, 1, keyB))
		wantAuth(t, s, keyA, notFound)
		wantUsage(t, grant(t, s, keyB), 1, 5)
		if grant(t, s, keyB).Admit(visitor) == nil {
			t.Error("rotation reset the rate limit")
		}

		records.send(event(created, 3, keyB), event(deleted, 1, keyB))
		wantAuth(t, s, keyB, "") // now id 3's
	})
}

func TestTopicOrderAcrossPartitions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, records := runTopic(t, Options{})
		older := func(r *TopicRecord, partition int32) *TopicRecord {
			r.Time, r.Partition = r.Time.Add(-time.Minute), partition
			return r
		}
		records.send(event(rotated, 1, keyB), older(event(created, 1, keyA), 1), event(deleted, 2, ""), older(event(created, 2, keyC), 1), nil)
		wantAuth(t, s, keyA, notFound)
		wantAuth(t, s, keyB, "")
		wantAuth(t, s, keyC, notFound)
		records.send(older(event(deleted, 1, ""), 0)) // a producer with a slow clock
		wantAuth(t, s, keyB, notFound)
	})
}

func TestBadTopicRecords(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, records := runTopic(t, Options{})
		records.send(&TopicRecord{Value: []byte("{not protobuf")}, &TopicRecord{},
			event(created, 1, keyA), event(rotated, 1, "short"),
			recordOf(&keyspb.KeyEvent{Id: 2, Key: keyB, EventType: 9, Subgraphs: []string{"junk"}}),
			recordOf(&keyspb.KeyEvent{Id: 3, Key: keyC, QueryStatus: 7}), nil)
		wantAuth(t, s, keyA, notFound)
		wantAuth(t, s, keyC, "payment required for subsequent requests for this API key")
		if grant(t, s, keyB).AllowsSubgraph(subgraphA) {
			t.Error("a key with only unparsable subgraphs is unrestricted")
		}
		if got := testutil.ToFloat64(s.badRecords); got != 2 {
			t.Errorf("%g bad records counted, want 2", got)
		}
	})
}

// The sample's bytes are laid out field by field, without our .proto file.
func TestTopicRecordSample(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		value, err := hex.DecodeString(strings.Join(strings.Fields(string(readFile(t, "testdata", "key-event.hex"))), ""))
		if err != nil {
			t.Fatal(err)
		}
		keys := newTopicKeys()
		if err := keys.apply(TopicRecord{Value: value, Time: time.Now()}); err != nil {
			t.Fatal(err)
		}
		key, _ := keyDigest(keyA)
		e := keys.table.get(key)
		if e == nil || e.user != "0xab" || e.account != identityDigest("7") || keys.bootstraps.Load() != 1 {
			t.Fatalf("entry %+v", e)
		}
		if r := e.rules; r.status != MonthlyCapReached || !r.restricted || len(r.domains) != 1 || r.domains[0] != "a.example" {
			t.Errorf("rules %+v", r)
		}
	})
}

func TestBootstrap(t *testing.T) {
	start := func(t *testing.T, status int, age time.Duration) (*Service, topic, *issuer) {
		source := &issuer{status: status}
		s, records := runTopic(t, Options{BootstrapURL: issuerURL, BootstrapToken: issuerToken, HTTPClient: &http.Client{Transport: source}})
		if age > 0 {
			last := event(republished, 1, keyA)
			last.Time = last.Time.Add(-age)
			records.send(last)
		}
		records.send(nil)
		return s, records, source
	}
	want := func(t *testing.T, s *Service, source *issuer, ready bool, requests string) {
		t.Helper()
		if s.Ready() != ready || source.history() != requests {
			t.Errorf("ready = %v after %q, want %v after %q", s.Ready(), source.history(), ready, requests)
		}
	}
	for name, test := range map[string]func(*testing.T){
		"a recent one is enough": func(t *testing.T) {
			s, _, source := start(t, http.StatusOK, 23*time.Hour)
			want(t, s, source, true, "")
		},
		"an old one is repeated, and awaited to its end": func(t *testing.T) {
			s, records, source := start(t, http.StatusOK, 25*time.Hour)
			advance(5 * time.Second)
			for id := range int32(5) {
				records.send(event(republished, id, numberedKey(int(id))))
				advance(time.Second)
				want(t, s, source, false, "POST 200")
			}
			advance(2 * bootstrapQuiet)
			want(t, s, source, true, "POST 200")
		},
		"one that never comes is not awaited forever": func(t *testing.T) {
			s, _, source := start(t, http.StatusOK, 0)
			advance(bootstrapPatience)
			want(t, s, source, true, "POST 200")
		},
		"a refusal is retried while the topic's keys serve": func(t *testing.T) {
			s, _, source := start(t, http.StatusBadGateway, 25*time.Hour)
			want(t, s, source, true, "POST 502")
			source.answer(http.StatusOK, "")
			advance(time.Hour)
			want(t, s, source, true, "POST 502, POST 200")
		},
		"a refusal leaves an empty topic unready": func(t *testing.T) {
			s, _, source := start(t, http.StatusBadGateway, 0)
			want(t, s, source, false, "POST 502")
		},
	} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
	}
}

func TestRunEndsIfTheTopicCannotBeRead(t *testing.T) {
	cause := errors.New("bad broker settings")
	s := newService(t, Options{Topic: func(context.Context, func(TopicRecord), func()) error { return cause }})
	if err := s.Run(t.Context()); !errors.Is(err, cause) || s.Ready() {
		t.Errorf("got %v, ready = %v", err, s.Ready())
	}
}

func TestCheckSourceOnATopic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		records := make(topic, 2)
		records.send(event(created, 1, keyA), nil)
		if got, err := CheckSource(t.Context(), Options{Topic: records.follow}); got != "keys on the topic: 1" {
			t.Errorf("got %q, %v", got, err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := CheckSource(ctx, Options{Topic: records.follow}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a topic without an end: %v", err)
		}
	})
}
