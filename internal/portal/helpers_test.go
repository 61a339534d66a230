package portal_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"

	ethereum "github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common/hexutil"

	"graphgateway/graph"
	"graphgateway/internal/accounts"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

const (
	origin = "https://gateway.example"
	api    = "/portal/api/"
)

type object = map[string]any

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func encode(value object) string { return string(must(json.Marshal(value))) }

// withPortal adds a portal, whose settings may be nil, behind a proxy on loopback.
func withPortal(portal object) func(gatewaytest.Settings) {
	return func(s gatewaytest.Settings) {
		if portal == nil {
			portal = object{}
		}
		portal["url"] = cmp.Or(portal["url"], any(origin))
		s["store"], s["portal"], s["trusted_proxies"] = "embedded", portal, []string{"127.0.0.1"}
	}
}

func onFakeTime(t *testing.T, portal object, test func(*testing.T, *gatewaytest.Gateway)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		test(t, gatewaytest.Start(t, devnet.Options{InMemory: true, NoKafka: true}, withPortal(portal)))
	})
}

// visitor is a browser with a wallet.
type visitor struct {
	t          *testing.T
	g          *gatewaytest.Gateway
	wallet     *graph.SigningKey
	ip, cookie string
}

func privateKey(n int) string { return fmt.Sprintf("0x%064x", n) }

func address(n int) string { return must(graph.ParseSigningKey(privateKey(n))).Address().String() }

func visit(t *testing.T, g *gatewaytest.Gateway, n int) *visitor {
	return &visitor{t: t, g: g, wallet: must(graph.ParseSigningKey(privateKey(n))), ip: fmt.Sprint("192.0.2.", n)}
}

func (v *visitor) id() accounts.CustomerID { return accounts.CustomerID(v.wallet.Address().String()) }

// do takes a route such as "GET keys"; a path that starts with a slash is whole.
func (v *visitor) do(route, body string, headers ...string) gatewaytest.Reply {
	v.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	if path[0] != '/' {
		path = api + path
	}
	return v.g.Do(v.t, method, path, body, append([]string{"Authorization", "", "Origin", origin, "Cookie", v.cookie, "X-Forwarded-For", v.ip}, headers...)...)
}

func want(t *testing.T, reply gatewaytest.Reply, status int, text string) {
	t.Helper()
	if reply.Status != status || !strings.Contains(string(reply.Body), text) {
		t.Errorf("want %d with %q, got %d: %s", status, text, reply.Status, reply.Body)
	}
}

func read[T any](v *visitor, route, body string) (value T) {
	v.t.Helper()
	reply := v.do(route, body)
	if err := json.Unmarshal(reply.Body, &value); err != nil || reply.Status >= 300 {
		v.t.Fatalf("%s: status %d, %v: %s", route, reply.Status, err, reply.Body)
	}
	return value
}

func (v *visitor) challenge() string {
	v.t.Helper()
	return read[struct{ Message string }](v, "POST challenge", encode(object{"address": v.id()})).Message
}

// signed returns the body of a sign-in.
func (v *visitor) signed(message string) string {
	signature := must(v.wallet.Sign(graph.Hash(ethereum.TextHash([]byte(message)))))
	return encode(object{"message": message, "signature": hexutil.Encode(signature[:])})
}

func (v *visitor) submit(message string) gatewaytest.Reply {
	v.t.Helper()
	reply := v.do("POST session", v.signed(message))
	if cookie, _, ok := strings.Cut(reply.Header.Get("Set-Cookie"), ";"); ok {
		v.cookie = cookie
	}
	return reply
}

func (v *visitor) trySignIn() gatewaytest.Reply { return v.submit(v.challenge()) }

func (v *visitor) signIn() *visitor {
	v.t.Helper()
	want(v.t, v.trySignIn(), http.StatusOK, string(v.id()))
	return v
}

type key struct{ ID, Key string }

func (v *visitor) makeKey(settings string) key {
	v.t.Helper()
	return read[key](v, "POST keys", settings)
}

// query returns the code of the refusal, or "" for an answer.
func (v *visitor) query(secret string, headers ...string) string {
	v.t.Helper()
	reply := v.g.Query(v.t, devnet.Query, append(headers, "Authorization", "Bearer "+secret)...)
	if failure := reply.Failure(); failure != nil {
		return failure.Extensions.Code
	}
	reply.Answer(v.t)
	return ""
}

func (v *visitor) wantQuery(secret, code string, headers ...string) {
	v.t.Helper()
	if got := v.query(secret, headers...); got != code {
		v.t.Errorf("the query ended with %q, want %q", got, code)
	}
}
