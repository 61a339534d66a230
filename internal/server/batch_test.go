package server_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/auth"
	"graphgateway/internal/devnet"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/lib/overload"
	"graphgateway/internal/server"
	"graphgateway/internal/testkit/gatewaytest"
)

func batchOf(members ...string) string { return "[" + strings.Join(members, " ,\n") + "]" }

func repeated(count int) string {
	return batchOf(slices.Repeat([]string{gatewaytest.Body(devnet.Query)}, count)...)
}

// codesOf returns each answer's error code, or "ok".
func codesOf(t *testing.T, reply gatewaytest.Reply) (codes string, answers []json.RawMessage) {
	t.Helper()
	if err := json.Unmarshal(reply.Body, &answers); err != nil || reply.Status != http.StatusOK {
		t.Fatalf("got %d %.300s", reply.Status, reply.Body)
	}
	for _, answer := range answers {
		code := "ok"
		if failure := (gatewaytest.Reply{Body: answer}).Failure(); failure != nil {
			code = failure.Extensions.Code
		}
		codes += " " + code
	}
	return codes[1:], answers
}

func queriesUsed(t *testing.T, g *gatewaytest.Gateway) uint64 {
	t.Helper()
	time.Sleep(5 * time.Second) // for the attempts that lost
	var usage auth.Usage
	if err := json.Unmarshal(g.Do(t, http.MethodGet, "/api/usage", "").Body, &usage); err != nil {
		t.Fatal(err)
	}
	return usage.Queries
}

func startWithOne(t *testing.T, latency time.Duration, edit func(gatewaytest.Settings)) *gatewaytest.Gateway {
	network := gatewaytest.Network(t, devnet.Options{InMemory: true, Indexers: []devnet.IndexerSpec{{Latency: latency}}})
	return gatewaytest.StartOnPipes(t, network, network.Dial, edit)
}

func TestBatchMembersStandAlone(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, nil)
		path, symbol := gatewaytest.SubgraphPath(g.Net), gatewaytest.Body("{ tokens(first: 1) { symbol } }")
		body := batchOf(hashOnly, symbol, `{"query":"{ a "}`, "7", "[]", gatewaytest.Body(devnet.Query))
		codes, answers := codesOf(t, g.Do(t, http.MethodPost, path, body, "cf-ray", "ray"))
		if codes != "PERSISTED_QUERY_NOT_FOUND ok BAD_QUERY BAD_QUERY BAD_QUERY ok" || string(answers[1]) != `{"data":{"tokens":[{"symbol":"GRT"}]}}` {
			t.Errorf("got %s", answers)
		}
		if used := queriesUsed(t, g); used != 2 {
			t.Errorf("%d queries were counted", used)
		}

		codesOf(t, g.Do(t, http.MethodPost, path, "\ufeff "+batchOf(registering), "Content-Type", "application/json; charset=UTF-8"))
		reply := g.Do(t, http.MethodPost, path, batchOf(hashOnly, symbol), "Accept-Encoding", "gzip", "Content-Type", "application/x-www-form-urlencoded")
		inflated, err := gzip.NewReader(bytes.NewReader(reply.Body))
		if err != nil {
			t.Fatalf("%v: %s", err, reply.Body)
		}
		if reply.Body, err = io.ReadAll(inflated); err != nil {
			t.Fatal(err)
		}
		if codes, _ := codesOf(t, reply); codes != "ok ok" || reply.Header.Get("Graph-Attestation") != "" {
			t.Errorf("got %s with %v", reply.Body, reply.Header)
		}
		g.Stop()
		for index := range answers {
			if id := fmt.Sprintf(`"msg":"client_request".*"request_id":"ray\.%d"`, index); len(regexp.MustCompile(id).FindAllString(g.Log(), -1)) != 1 {
				t.Errorf("want one line with %s", id)
			}
		}
	})
}

func TestBadBatchesCostNothing(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, nil)
		for body, want := range map[string]string{
			"[ ]": "the batch is empty", repeated(101): "at most 100 requests", repeated(2) + "]": "invalid JSON at byte", "[{},": "invalid JSON at byte",
		} {
			reply := g.Do(t, http.MethodPost, gatewaytest.SubgraphPath(g.Net), body)
			if failure := reply.Failure(); failure == nil || reply.Status != http.StatusBadRequest || !strings.Contains(failure.Message, want) {
				t.Errorf("want %q, got %d %.200s", want, reply.Status, reply.Body)
			}
		}
		if paid, _ := g.Net.Totals(); paid != 0 {
			t.Errorf("%d receipts were sent", paid)
		}
	})
}

func TestBatchMembersCountAgainstTheRate(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := startWithOne(t, time.Millisecond, func(s gatewaytest.Settings) { s["key_defaults"] = map[string]int{"rate_limit_per_second": 2} })
		if codes, _ := codesOf(t, g.Do(t, http.MethodPost, gatewaytest.SubgraphPath(g.Net), repeated(4))); codes != "ok ok RATE_LIMITED RATE_LIMITED" {
			t.Errorf("got %s", codes)
		}
	})
}

// The narrowest batch also outlasts the time that one request has to be answered.
func TestBatchIsAsWideAsThereIsRoom(t *testing.T) {
	const latency = 3 * time.Second
	for room, rounds := range map[int]int{1000: 10, 4: 25, 1: 100} {
		synctest.Test(t, func(t *testing.T) {
			g := startWithOne(t, latency, func(s gatewaytest.Settings) { s["limits"] = map[string]int{"max_in_flight": room} })
			began := time.Now()
			codes, _ := codesOf(t, g.Do(t, http.MethodPost, gatewaytest.SubgraphPath(g.Net), repeated(100)))
			if took := time.Since(began); strings.Count(codes, "ok") != 100 || took != time.Duration(rounds)*latency {
				t.Errorf("with room for %d, after %v: %s", room, took, codes)
			}
			wantNoneInFlight(t, g)
		})
	}
}

func wantNoneInFlight(t *testing.T, g *gatewaytest.Gateway) {
	t.Helper()
	synctest.Wait()
	if !strings.Contains(string(g.Private.Do(t, http.MethodGet, "/metrics", "").Body), "\ngw_queries_in_flight 0\n") {
		t.Error("places are still held")
	}
}

func TestBatchEndsWithItsClient(t *testing.T) {
	for name, leaves := range map[string]bool{"leaves": true, "does not read": false} {
		synctest.Test(t, func(t *testing.T) {
			g := startWithOne(t, time.Second, nil)
			members := slices.Repeat([]string{gatewaytest.Body("{ swaps(first: 300) { id } }")}, 100)
			request, _ := http.NewRequest(http.MethodPost, g.URL+gatewaytest.SubgraphPath(g.Net), strings.NewReader(batchOf(members...)))
			request.Header.Set("Authorization", "Bearer "+devnet.APIKey)
			response, err := g.HTTP.Do(request)
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			if leaves {
				response.Body.Close()
			}
			time.Sleep(2 * time.Minute)
			wantNoneInFlight(t, g)
			if paid, _ := g.Net.Totals(); paid > 20 || queriesUsed(t, g) != uint64(paid) {
				t.Errorf("a client that %s: %d receipts, %d queries", name, paid, queriesUsed(t, g))
			}
		})
	}
}

// echo answers with the request, later for a longer one.
func echo(_ context.Context, q *dispatch.Query) *dispatch.Outcome {
	time.Sleep(time.Duration(len(q.Body)))
	switch string(q.Body) {
	case `"panic"`:
		panic("boom")
	case `"two"`:
		return &dispatch.Outcome{Body: []byte("{},{}")}
	}
	return &dispatch.Outcome{Body: q.Body}
}

func TestBatchKeepsOrderAndBytes(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		keys, err := auth.New(auth.Options{Fixed: []auth.Key{{Key: devnet.APIKey}}})
		if err != nil {
			t.Fatal(err)
		}
		client := gatewaytest.Direct(server.New(server.Options{
			Serve: echo, Keys: keys, Gate: overload.NewGate(), MaxInFlight: 10, MaxRequestBytes: 1 << 20, Log: slog.New(slog.DiscardHandler),
		}))
		members := []string{`{"a":` + strings.Repeat(" ", 100_000) + `1.50}`, `"panic"`, `"two"`, "{\n\"\\u0062\" : \"<\"}"}
		codes, answers := codesOf(t, client.Do(t, http.MethodPost, "/api/subgraphs/id/a", batchOf(members...)))
		if codes != "ok INTERNAL BAD_QUERY ok" || string(answers[0]) != members[0] || string(answers[3]) != members[3] {
			t.Errorf("got %s: %.100s", codes, answers)
		}
	})
}
