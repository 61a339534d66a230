package auth

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"graphgateway/auth/internal/ledger"
)

const issuerToken = "issuer-token"

// issuer is the operator's key service, reached without a socket.
type issuer struct {
	mu       sync.Mutex
	status   int // 0 hangs
	body     string
	requests []string // method and status of each
}

func (i *issuer) answer(status int, body string) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.status, i.body = status, body
}

func (i *issuer) list(entries ...string) {
	i.answer(http.StatusOK, `{"page":{"of":[1]},"api_keys":[`+strings.Join(entries, ",")+`]}`)
}

func (i *issuer) history() string {
	i.mu.Lock()
	defer i.mu.Unlock()
	return strings.Join(i.requests, ", ")
}

func (i *issuer) RoundTrip(r *http.Request) (*http.Response, error) {
	i.mu.Lock()
	status, body := i.status, i.body
	etag := fmt.Sprintf("%x", ledger.IDOf([]byte(body)))
	switch {
	case r.Header.Get("Authorization") != "Bearer "+issuerToken:
		status = http.StatusUnauthorized
	case r.Header.Get("If-None-Match") == etag:
		status = http.StatusNotModified
	}
	i.requests = append(i.requests, fmt.Sprint(r.Method, " ", status))
	i.mu.Unlock()
	if status == 0 {
		<-r.Context().Done()
		return nil, r.Context().Err()
	}
	return &http.Response{StatusCode: status, Header: http.Header{"Etag": {etag}}, Body: io.NopCloser(strings.NewReader(body))}, nil
}

var issuerURL = &url.URL{Scheme: "http", Host: "127.0.0.1", RawQuery: "secret=" + issuerToken}

func (i *issuer) options() Options {
	return Options{URL: issuerURL, URLToken: issuerToken, HTTPClient: &http.Client{Transport: i}, PaymentRequired: true}
}

func listed(key, more string) string {
	return fmt.Sprintf(`{"key":%q,"user_address":"0x1","query_status":"ACTIVE"%s}`, key, more)
}

func advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestURLSourceCreatesRotatesAndDeletes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var source issuer
		source.answer(http.StatusBadGateway, "")
		s, _ := run(t, source.options())
		if synctest.Wait(); s.Ready() {
			t.Error("ready without keys")
		}
		source.list(listed(keyA, `,"id":7,"monthly_cap_usd":1`), listed(keyC, ""))
		if advance(firstRetry); !s.Ready() {
			t.Fatal("not ready")
		}
		mustSpend(t, grant(t, s, keyA), Dollars(1))

		source.list(listed(keyB, `,"id":"7","monthly_cap_usd":1`))
		advance(2 * defaultURLInterval)
		wantAuth(t, s, keyA, notFound)
		wantAuth(t, s, keyC, notFound)
		if got := message(spend(grant(t, s, keyB), 1)); got != capReached {
			t.Errorf("rotation reset the spend: %q", got)
		}
		source.list()
		advance(defaultURLInterval)
		wantAuth(t, s, keyB, notFound)
		if got, want := source.history(), "GET 502, GET 200, GET 200, GET 304, GET 200"; got != want {
			t.Errorf("requests: %s, want %s", got, want)
		}
	})
}

func TestFailingURLSourceLeavesTheLastKeysAndLogsNoSecret(t *testing.T) {
	for _, c := range []struct {
		status     int
		body, want string
	}{
		{http.StatusInternalServerError, keyB, "status 500"},
		{0, "", "deadline exceeded"},
		{http.StatusOK, "", "cut short"},
		{http.StatusOK, `{"api_keys":[` + listed(keyB, "") + `,{"ke`, "cut short"},
		{http.StatusOK, "<html>" + keyB, "not JSON"},
		{http.StatusOK, `{"error":"` + keyB + `"}`, "not of the form"},
		{http.StatusOK, `{"api_keys":null}`, "not of the form"},
		{http.StatusOK, `{"api_keys":["` + keyB + `"]}`, "none of the answer's 1 entries"},
	} {
		synctest.Test(t, func(t *testing.T) {
			var source issuer
			var log bytes.Buffer
			source.list(listed(keyA, ""))
			options := source.options()
			options.Logger = slog.New(slog.NewTextHandler(&log, nil))
			s, stop := run(t, options)
			synctest.Wait()
			source.answer(c.status, c.body)
			advance(defaultURLInterval + keyListTimeout)
			stop()
			wantAuth(t, s, keyA, "")
			wantAuth(t, s, keyB, notFound)
			logged := log.String()
			if !strings.Contains(logged, c.want) || strings.Contains(logged, keyB) || strings.Contains(logged, issuerToken) {
				t.Errorf("want %q and no secret in:\n%s", c.want, logged)
			}
			if testutil.ToFloat64(s.sourceErrors) == 0 {
				t.Error("the failure was not counted")
			}
		})
	}
}

func TestUnreadableRestrictionDeniesOnlyItsKey(t *testing.T) {
	const unreadable = "this API key has a restriction that cannot be read"
	for more, want := range map[string]string{
		`,"subgraphs":null,"domains":[],"monthly_cap_usd":null,"name":"x"`: "",
		`,"subgraphs":"all"`:           unreadable,
		`,"domains":[1]`:               unreadable,
		`,"monthly_cap_usd":"5"`:       unreadable,
		`,"monthly_cap_usd":0`:         unreadable,
		`,"monthly_cap_usd":1e999`:     unreadable,
		`,"quorum":null`:               "",
		`,"quorum":0`:                  unreadable,
		`,"quorum":1`:                  unreadable,
		`,"quorum":258`:                unreadable,
		`,"quorum":2.5`:                unreadable,
		`,"quorum":"2"`:                unreadable,
		`,"rate_limit_per_caller":-1`:  unreadable,
		`,"query_status":"SUSPENDED"`:  "payment required for subsequent requests for this API key",
		`,"domains":["site.example"]`:  "domain not authorized by user: the key is limited to domains, and the request has no Origin header",
		`,"key":"not thirty-two long"`: notFound,
	} {
		synctest.Test(t, func(t *testing.T) {
			var source issuer
			source.list(listed(keyA, more), listed(keyB, `,"subgraphs":["junk"]`), listed(keyC, `,"subgraphs":["junk","`+subgraphA.String()+`"]`))
			s, _ := run(t, source.options())
			synctest.Wait()
			wantAuth(t, s, keyA, want)
			if g := grant(t, s, keyB); g.AllowsSubgraph(subgraphA) || g.AllowsDeployment(nil) {
				t.Error("a key with only unparsable subgraphs is unrestricted")
			}
			if g := grant(t, s, keyC); !g.AllowsSubgraph(subgraphA) || g.AllowsSubgraph(subgraphB) {
				t.Error("the parsable subgraph does not apply")
			}
		})
	}
}

func TestCheckSourceOverHTTP(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, "\ufeff{\"api_keys\":[%s,%s]}", listed(keyA, ""), listed("short", ""))
	}))
	defer server.Close()
	address, _ := url.Parse(server.URL + "/" + issuerToken)
	options := Options{URL: address, HTTPClient: server.Client()}
	if got, err := CheckSource(t.Context(), options); got != "keys from the URL: 1, unreadable: 1" {
		t.Errorf("got %q, %v", got, err)
	}
	server.Close()
	if _, err := CheckSource(t.Context(), options); err == nil || strings.Contains(err.Error(), issuerToken) {
		t.Errorf("want an error without the URL, got %v", err)
	}
}

func TestCheckKeysCountsThoseThatMayQuery(t *testing.T) {
	for more, want := range map[string]int{
		``:                                      1,
		`,"domains":["site.example"]`:           1,
		`,"query_status":"SERVICE_SHUTOFF"`:     0,
		`,"query_status":"MONTHLY_CAP_REACHED"`: 0,
		`,"domains":[1]`:                        0,
		`,"subgraphs":["0OIl"]`:                 0,
		`,"key":"short"`:                        0,
	} {
		var source issuer
		source.list(listed(keyA, more), listed(keyB, `,"domains":7`))
		options := source.options()
		options.Special = nil
		if summary, usable, err := CheckKeys(t.Context(), options); usable != want || err != nil {
			t.Errorf("%s: got %q, %d, %v; want %d", more, summary, usable, err, want)
		}
	}
	for _, options := range []Options{{Special: []string{keyA}}, {Fixed: []Key{{Key: keyA, Status: ServiceShutoff}}}} {
		if summary, usable, err := CheckKeys(t.Context(), options); usable != 1 {
			t.Errorf("got %q, %d, %v; want a usable key", summary, usable, err)
		}
	}
}

func FuzzReadKeyList(f *testing.F) {
	f.Add(`{"api_keys":[` + listed(keyA, `,"id":1,"subgraphs":["x"],"monthly_cap_usd":2`) + `]}`)
	f.Fuzz(func(t *testing.T, body string) {
		list, err := readKeyList(strings.NewReader(body))
		if err != nil {
			if strings.Contains(err.Error(), keyA) {
				t.Errorf("the error quotes a key: %v", err)
			}
			return
		}
		whole := json.NewDecoder(strings.NewReader(strings.TrimPrefix(body, "\ufeff"))).Decode(new(json.RawMessage))
		if list.table == nil || whole != nil {
			t.Errorf("accepted with table %v, though: %v", list.table != nil, whole)
		}
	})
}
