package portal_test

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"graphgateway/internal/accounts"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/postgrestest"
)

func TestOnlyTheIssuedMessageSignsIn(t *testing.T) {
	onFakeTime(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		alice, bob := visit(t, g, 1), visit(t, g, 2)
		message := alice.challenge()
		const foreign, unissued = "not a sign-in message of gateway.example", "not issued here"
		for _, edit := range []struct{ from, to, refusal string }{
			{`^gateway.example`, "other.example", foreign},
			{`^`, "http://", foreign},
			{`URI: https://gateway`, "URI: https://other", foreign},
			{`Sign in to`, "Agree to", foreign},
			{`Version: 1`, "Version: 2", foreign},
			{`Expiration Time: 2`, "Expiration Time: 3", foreign},
			{`\n`, "\r\n", foreign},
			{`$`, "\nResources:\n- https://other.example", foreign},
			{`(?s).*`, "", foreign},
			{`Chain ID: 1`, "Chain ID: 2", unissued},
			{`Nonce: \w+`, "Nonce: 12345678", unissued},
			{`(At|Time): 2`, "$1: 3", unissued},
		} {
			want(t, alice.submit(regexp.MustCompile(edit.from).ReplaceAllString(message, edit.to)), http.StatusUnauthorized, edit.refusal)
		}
		want(t, bob.submit(message), http.StatusUnauthorized, "not by the message's address")
		addressLine := func(text string) string { return strings.Split(text, "\n")[1] }
		want(t, bob.submit(strings.Replace(message, addressLine(message), addressLine(bob.challenge()), 1)), http.StatusUnauthorized, unissued)
		for _, signature := range []string{"", "0x", "0x" + strings.Repeat("00", 65), "0x" + strings.Repeat("ab", 200)} {
			want(t, alice.do("POST session", encode(object{"message": message, "signature": signature})), http.StatusUnauthorized, "contract wallets")
		}
		if customers := must(g.App.Store().Customers(t.Context())); len(customers) > 0 || alice.cookie+bob.cookie != "" {
			t.Fatalf("refused sign-ins left %v, and cookies %q", customers, alice.cookie+bob.cookie)
		}

		// Neither those failures nor others' challenges have spoilt it.
		time.Sleep(time.Second)
		want(t, bob.do("POST challenge", encode(object{"address": alice.id()})), http.StatusOK, "Nonce")
		want(t, alice.submit(message), http.StatusOK, address(1))
		want(t, alice.submit(message), http.StatusUnauthorized, unissued)
		want(t, alice.do("DELETE session", ""), http.StatusNoContent, "")
		want(t, alice.submit(message), http.StatusUnauthorized, unissued)

		message = alice.challenge()
		time.Sleep(10 * time.Minute)
		want(t, alice.submit(message), http.StatusUnauthorized, "expired")
	})
}

func TestSessionsEnd(t *testing.T) {
	onFakeTime(t, object{"session_seconds": 60}, func(t *testing.T, g *gatewaytest.Gateway) {
		alice := visit(t, g, 1)
		live := func(v *visitor, is bool) {
			t.Helper()
			if status := v.do("GET account", "").Status; status != map[bool]int{true: http.StatusOK, false: http.StatusUnauthorized}[is] {
				t.Errorf("status %d for a session whose liveness should be %t", status, is)
			}
		}
		header := alice.trySignIn().Header.Get("Set-Cookie")
		if _, flags, _ := strings.Cut(header, "; "); flags != "Path=/portal/; Max-Age=60; HttpOnly; Secure; SameSite=Strict" {
			t.Errorf("cookie %s", header)
		}
		time.Sleep(59 * time.Second)
		live(alice, true)
		time.Sleep(time.Second)
		live(alice, false)

		phone := visit(t, g, 1).signIn()
		want(t, alice.signIn().do("DELETE session", ""), http.StatusNoContent, "")
		live(alice, false)
		for range 8 {
			alice.signIn()
		}
		live(phone, true)
		alice.signIn()
		live(phone, false)

		phone.signIn()
		must(g.App.Store().PatchCustomer(t.Context(), alice.id(), []byte(`{"suspended": true}`)))
		live(alice, false)
		want(t, alice.trySignIn(), http.StatusForbidden, "suspended")
		must(g.App.Store().PatchCustomer(t.Context(), alice.id(), []byte(`{"suspended": false}`)))
		live(phone, false)
		live(alice.signIn(), true)
	})
}

func TestInvitations(t *testing.T) {
	onFakeTime(t, object{"sign_up": []string{address(1)}}, func(t *testing.T, g *gatewaytest.Gateway) {
		want(t, visit(t, g, 1).trySignIn(), http.StatusOK, `"monthly_queries":100000`)
		stranger := visit(t, g, 2)
		want(t, stranger.do("GET plan", ""), http.StatusOK, `"open":false`)
		want(t, stranger.trySignIn(), http.StatusForbidden, "by invitation")
		if _, _, err := g.App.Store().CreateKey(t.Context(), accounts.Operator, stranger.id(), accounts.Settings{Name: "from the operator"}); err != nil {
			t.Fatal(err)
		}
		want(t, stranger.signIn().do("GET keys", ""), http.StatusOK, "from the operator")
	})
}

func TestSignUpsAreBounded(t *testing.T) {
	onFakeTime(t, object{"sign_ups_per_day": 6}, func(t *testing.T, g *gatewaytest.Gateway) {
		fromOneNetwork := func(n int) *visitor {
			v := visit(t, g, n)
			v.ip = fmt.Sprint("2001:db8::", n)
			return v
		}
		for n := range 5 {
			fromOneNetwork(n + 1).signIn()
		}
		want(t, fromOneNetwork(6).trySignIn(), http.StatusTooManyRequests, "sign-ups from your address")
		visit(t, g, 7).signIn()
		want(t, visit(t, g, 8).trySignIn(), accounts.StatusOf(accounts.ErrLimit), "day")
		fromOneNetwork(1).signIn()
	})
}

func TestCallersAreLimitedApart(t *testing.T) {
	onFakeTime(t, nil, func(t *testing.T, g *gatewaytest.Gateway) {
		alice := visit(t, g, 1).signIn()
		for _, limit := range []struct {
			who         *visitor
			route, body string
			allowed     int
		}{
			{visit(t, g, 2), "POST challenge", encode(object{"address": alice.id()}), 60},
			{visit(t, g, 3), "POST session", "{}", 60},
			{visit(t, g, 4), "GET account", "", 300},
		} {
			for i := range limit.allowed + 1 {
				reply := limit.who.do(limit.route, limit.body)
				if limited := reply.Status == http.StatusTooManyRequests && reply.Header.Get("Retry-After") != ""; limited != (i == limit.allowed) {
					t.Fatalf("%s, request %d: status %d: %s", limit.route, i+1, reply.Status, reply.Body)
				}
			}
		}
		alice.signIn()
		time.Sleep(2 * time.Second)
		visit(t, g, 2).signIn()
	})
}

func TestReplicasShareSignIns(t *testing.T) {
	t.Parallel()
	database := postgrestest.Start(t)
	network := gatewaytest.Network(t, devnet.Options{NoKafka: true})
	var alice [2]*visitor
	for i := range alice {
		g := gatewaytest.Launch(t, network, false, func(s gatewaytest.Settings) {
			withPortal(nil)(s)
			s["store"] = database.URL()
		})
		g.AwaitReady(t)
		alice[i] = visit(t, g, 1)
	}

	want(t, alice[1].submit(alice[0].challenge()), http.StatusOK, address(1))
	alice[0].cookie = alice[1].cookie
	key := alice[0].makeKey(`{}`)

	body := alice[0].signed(alice[0].challenge())
	var attempts sync.WaitGroup
	var accepted atomic.Int32
	for i := range 8 {
		attempts.Go(func() {
			if reply := alice[i%2].do("POST session", body); reply.Status == http.StatusOK {
				accepted.Add(1)
			} else {
				want(t, reply, http.StatusUnauthorized, "has signed in since")
			}
		})
	}
	if attempts.Wait(); accepted.Load() != 1 {
		t.Errorf("one signature signed in %d times", accepted.Load())
	}

	database.Stop()
	want(t, alice[0].do("GET keys", ""), http.StatusServiceUnavailable, "try again")
	alice[0].wantQuery(key.Key, "")
	database.Start()
	for _, v := range alice {
		for tick, deadline := time.Tick(50*time.Millisecond), time.Now().Add(time.Minute); v.do("GET keys", "").Status != http.StatusOK; <-tick {
			if time.Now().After(deadline) {
				t.Fatal("the session did not outlive the database's restart")
			}
		}
	}
	want(t, alice[0].do("DELETE session", ""), http.StatusNoContent, "")
	want(t, alice[1].do("GET keys", ""), http.StatusUnauthorized, "not signed in")
}
