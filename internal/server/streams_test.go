package server_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

const liveQuery = "subscription " + devnet.Query

type eventStream struct {
	*http.Response
	lines *bufio.Scanner
}

// subscribeEvents sends a GET if the path has parameters.
func subscribeEvents(t *testing.T, g *gatewaytest.Gateway, path, query string) eventStream {
	t.Helper()
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, g.URL+path, strings.NewReader(gatewaytest.Body(query)))
	if strings.Contains(path, "?") {
		request, _ = http.NewRequestWithContext(t.Context(), http.MethodGet, g.URL+path, nil)
	}
	request.Header = http.Header{"Accept": {"text/event-stream"}, "Authorization": {"Bearer " + devnet.APIKey}}
	response, err := g.HTTP.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { response.Body.Close() })
	return eventStream{response, bufio.NewScanner(response.Body)}
}

// next returns an event's fields, a comment under "", or nil at the end.
func (s eventStream) next() map[string]string {
	fields := map[string]string{}
	for s.lines.Scan() {
		if s.lines.Text() == "" {
			return fields
		}
		name, value, _ := strings.Cut(s.lines.Text(), ":")
		fields[name] = strings.TrimPrefix(value, " ")
	}
	return nil
}

func (s eventStream) event() map[string]string {
	for {
		if fields := s.next(); fields == nil || fields["event"] != "" {
			return fields
		}
	}
}

type socketClient struct {
	*websocket.Conn
	t *testing.T
}

type socketReply struct {
	Type, ID       string
	Payload, Graph json.RawMessage
}

func dialSocket(t *testing.T, g *gatewaytest.Gateway, path string, header http.Header, messages ...string) socketClient {
	t.Helper()
	options := &websocket.DialOptions{HTTPClient: g.HTTP, HTTPHeader: header, Subprotocols: []string{"graphql-transport-ws"}}
	conn, _, err := websocket.Dial(t.Context(), g.URL+path, options) //nolint:bodyclose // the library's
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.CloseNow() })
	c := socketClient{conn, t}
	go c.send(messages...) // a pipe has no buffer
	return c
}

func (c socketClient) send(messages ...string) {
	for _, message := range messages {
		_ = c.Write(c.t.Context(), websocket.MessageText, []byte(message)) // a read shows the failure
	}
}

func (c socketClient) expect(kind string) (reply socketReply) {
	c.t.Helper()
	_, data, err := c.Read(c.t.Context())
	if err != nil || json.Unmarshal(data, &reply) != nil || reply.Type != kind {
		c.t.Fatalf("want %s, got %s, %v", kind, data, err)
	}
	return reply
}

func (c socketClient) closeCode() websocket.StatusCode {
	for {
		if _, _, err := c.Read(c.t.Context()); err != nil {
			return websocket.CloseStatus(err)
		}
	}
}

const initMessage = `{"type":"connection_init","payload":{"Authorization":"Bearer ` + devnet.APIKey + `"}}`

func subscribeMessage(id, query string) string {
	return fmt.Sprintf(`{"type":"subscribe","id":%q,"payload":%s}`, id, gatewaytest.Body(query))
}

func wantMetrics(t *testing.T, g *gatewaytest.Gateway, lines ...string) {
	t.Helper()
	synctest.Wait()
	metrics := string(g.Private.Do(t, http.MethodGet, "/metrics", "").Body)
	for _, line := range lines {
		if !strings.Contains(metrics, "\n"+line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
}

// checkPush returns the block of an answer to liveQuery whose attestation is of the documented bytes.
func checkPush(t *testing.T, answer, provenance []byte) uint64 {
	t.Helper()
	var told struct {
		Attestation graph.Attestation
		Indexed     struct{ Number uint64 }
	}
	from, err := devnet.Inspect(answer)
	if err != nil || json.Unmarshal(provenance, &told) != nil || told.Indexed.Number != from.Block ||
		told.Attestation.ResponseCID != graph.Keccak256(answer) ||
		told.Attestation.RequestCID != graph.Keccak256([]byte(gatewaytest.Body("query        "+devnet.Query))) {
		t.Fatalf("got %s with %s", answer, provenance)
	}
	return from.Block
}

func TestSubscriptionsOutliveTimeoutsAndTakeNoPlaceInFlight(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, func(s gatewaytest.Settings) { s["limits"] = map[string]int{"max_in_flight": 1} })
		path := gatewaytest.SubgraphPath(g.Net)
		streams := []eventStream{subscribeEvents(t, g, path, liveQuery), subscribeEvents(t, g, path+"?query="+url.QueryEscape(liveQuery), "")}
		socket := dialSocket(t, g, path, nil, initMessage, subscribeMessage(`a"b`, liveQuery))
		socket.expect("connection_ack")
		var last uint64
		for end := time.Now().Add(150 * time.Second); time.Now().Before(end); {
			reply := socket.expect("next")
			block := checkPush(t, reply.Payload, reply.Graph)
			for _, stream := range streams {
				if event := stream.event(); checkPush(t, []byte(event["data"]), []byte(event["graph"])) != block {
					t.Fatalf("at block %d got %v", block, event)
				}
			}
			if block <= last || reply.ID != `a"b` {
				t.Fatalf("after block %d came %d for %s", last, block, reply.ID)
			}
			last = block
		}
		g.Query(t, devnet.Query).Answer(t)
		wantMetrics(t, g, "gw_subscriptions 3", "gw_subscription_pollers 1")
		socket.send(`{"type":"complete","id":"a\"b"}`)
		streams[0].Body.Close()
		streams[1].Body.Close()
		wantMetrics(t, g, "gw_subscriptions 0", "gw_subscription_pollers 0", "gw_subscription_bytes 0")
	})
}

func TestQueriesAndMistakesOverStreams(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, nil)
		path := gatewaytest.SubgraphPath(g.Net)
		socket := dialSocket(t, g, path, nil, initMessage, `{"type":"ping"}`)
		socket.expect("connection_ack")
		socket.expect("pong")
		for query, want := range map[string]string{
			devnet.Query:               `{"data":{"tokens"`,
			"subscription { nothing }": "has no field `nothing`",
			"subscription {":           "bad query: syntax error",
			"mutation { a }":           "mutations are not supported",
			"subscription { " + strings.Repeat("a ", 33_000) + "}": "at most 65536 bytes",
		} {
			stream := subscribeEvents(t, g, path, query)
			if stream.StatusCode != http.StatusRequestEntityTooLarge {
				if first := stream.event(); !strings.Contains(first["data"], want) || stream.event()["event"] != "complete" || stream.event() != nil {
					t.Errorf("%.40s: got %v", query, first)
				}
			}
			socket.send(subscribeMessage("1", query))
			var reply socketReply
			if query == devnet.Query {
				reply = socket.expect("next")
				socket.expect("complete")
			} else {
				reply = socket.expect("error")
			}
			if !strings.Contains(string(reply.Payload), want) {
				t.Errorf("%.40s: got %s", query, reply.Payload)
			}
		}
		if reply := g.Do(t, http.MethodPut, path, ""); reply.Status != 405 || !strings.Contains(string(reply.Body), "singleConnection") {
			t.Errorf("PUT got %d %s", reply.Status, reply.Body)
		}
		g.Query(t, devnet.Query, "Accept", "application/json, text/event-stream").Answer(t)
	})
}

func TestSocketsTakeAKeyFromAnyPlaceAndCheckItsDomains(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, func(s gatewaytest.Settings) {
			s["api_keys"] = []gatewaytest.Settings{{"key": devnet.APIKey, "domains": []string{"good.example"}}}
		})
		path, bare := gatewaytest.SubgraphPath(g.Net), `{"type":"connection_init"}`
		good := http.Header{"Origin": {"https://good.example"}}
		dialSocket(t, g, path, good, initMessage).expect("connection_ack")
		dialSocket(t, g, strings.Replace(path, "/api/", "/api/"+devnet.APIKey+"/", 1), good, bare).expect("connection_ack")
		dialSocket(t, g, path, http.Header{"Origin": good["Origin"], "Authorization": {"Bearer " + devnet.APIKey}}, bare).expect("connection_ack")
		if code := dialSocket(t, g, path, http.Header{"Origin": {"https://bad.example"}}, initMessage).closeCode(); code != 4403 {
			t.Errorf("another origin got %d", code)
		}
	})
}

func TestSocketsThatBreakTheProtocolAreClosed(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, nil)
		for _, c := range []struct {
			want     websocket.StatusCode
			messages []string
		}{
			{4408, nil},
			{4400, []string{"junk"}},
			{4400, []string{`{"type":"connection_init","payload":[]}`}},
			{4400, []string{initMessage, subscribeMessage("", liveQuery)}},
			{4401, []string{subscribeMessage("1", liveQuery)}},
			{4403, []string{`{"type":"connection_init"}`}},
			{4409, []string{initMessage, subscribeMessage("1", liveQuery), subscribeMessage("1", liveQuery)}},
			{4429, []string{initMessage, initMessage}},
			{1009, []string{strings.Repeat(" ", 9000)}},
			{1000, []string{initMessage}},
		} {
			if got := dialSocket(t, g, gatewaytest.SubgraphPath(g.Net), nil, c.messages...).closeCode(); got != c.want {
				t.Errorf("%.80q: got %d, want %d", c.messages, got, c.want)
			}
		}
		wantMetrics(t, g, "gw_subscriptions 0")
	})
}

func TestStreamsAreBounded(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, func(s gatewaytest.Settings) {
			s["limits"] = map[string]int{"max_subscriptions": 1, "max_subscriptions_per_key": 1}
		})
		path := gatewaytest.SubgraphPath(g.Net)
		first := dialSocket(t, g, path, nil)
		if code := dialSocket(t, g, path, nil).closeCode(); code != websocket.StatusTryAgainLater {
			t.Errorf("a second socket without a key got %d", code)
		}
		first.send(initMessage)
		first.expect("connection_ack")
		if code := dialSocket(t, g, path, nil, initMessage).closeCode(); code != websocket.StatusTryAgainLater {
			t.Errorf("the key's second socket got %d", code)
		}
		first.send(subscribeMessage("1", liveQuery))
		first.expect("next")
		if status := subscribeEvents(t, g, path, liveQuery).StatusCode; status != http.StatusTooManyRequests {
			t.Errorf("a second subscription got %d", status)
		}
	})
}

func TestSlowReadersAreDroppedAndQuietStreamsKept(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, nil)
		path := gatewaytest.SubgraphPath(g.Net)
		subscribeEvents(t, g, path, liveQuery)
		dialSocket(t, g, path, nil, initMessage, subscribeMessage("1", liveQuery)).expect("connection_ack")
		quiet := subscribeEvents(t, g, path, "subscription { tokens(first: 1) { id } }")
		quiet.event()
		for range 4 {
			began := time.Now()
			if fields := quiet.next(); len(fields) != 1 || time.Since(began) != 15*time.Second {
				t.Fatalf("after %v came %v", time.Since(began), fields)
			}
		}
		wantMetrics(t, g, "gw_subscriptions 1", `gw_subscriptions_ended_total{reason="slow_reader"} 2`)
	})
}

// On sockets, since a port in memory cuts its connections as it closes.
func TestShutdownTellsClientsToReconnect(t *testing.T) {
	g := gatewaytest.Start(t, devnet.Options{NoKafka: true}, nil)
	path := gatewaytest.SubgraphPath(g.Net)
	stream, socket := subscribeEvents(t, g, path, liveQuery), dialSocket(t, g, path, nil, initMessage, subscribeMessage("1", liveQuery))
	stream.event()
	socket.expect("connection_ack")
	socket.expect("next")
	go g.Stop()
	if code := socket.closeCode(); code != websocket.StatusServiceRestart {
		t.Errorf("the socket got %d", code)
	}
	for event := stream.event(); event != nil; event = stream.event() {
		if event["event"] == "complete" {
			t.Error("the stream was completed")
		}
	}
	if err := stream.lines.Err(); err != nil {
		t.Errorf("the stream was cut: %v", err)
	}
}

func TestClientsThatDoNotReadHoldUpNoDrain(t *testing.T) {
	onFakeTime(t, func(t *testing.T) {
		g := start(t, nil)
		path := gatewaytest.SubgraphPath(g.Net)
		stream := subscribeEvents(t, g, path, liveQuery)
		dialSocket(t, g, path, nil, initMessage, subscribeMessage("1", liveQuery)).expect("connection_ack")
		time.Sleep(2 * time.Second)
		began := time.Now()
		if g.App.Public().EndStreams()(t.Context()); time.Since(began) > time.Second {
			t.Errorf("the socket took %v", time.Since(began))
		}
		time.Sleep(2 * time.Second)
		if stream.event(); stream.lines.Err() == nil {
			t.Error("the stream is still open")
		}
	})
}
