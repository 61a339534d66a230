package accounts

import (
	"fmt"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
)

func reports(t site) {
	a, b, ctx := t.start(), t.start(), t.Context()
	key, secret := a.create(Operator, "acme", `{"name": "old"}`)
	stored, listed := must(a.keys.Authenticate(secret, "")), must(a.keys.Authenticate(configKey, ""))
	midnight := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	a.Count(stored, deploymentA, midnight.Add(-1).In(time.FixedZone("", 3600)), false, 1e9)
	a.Count(stored, deploymentA, midnight, true, 0)
	b.Count(stored, deploymentA, midnight, false, 5e8)
	b.Count(listed, deploymentB, midnight, false, 1)
	for i := range 3 {
		b.Count(auth.Anonymous("x402", fmt.Sprint("payer", i)), deploymentB, midnight, false, 0)
	}
	settle(b) // a is asked, and so flushes its own
	must(a.PatchKey(ctx, Operator, key.ID, []byte(`{"name": "new"}`)))
	names := strings.NewReplacer(string(key.ID), "KEY", deploymentA.String(), "A", deploymentB.String(), "B", string(alice), "alice", "<nil>", "")
	for query, want := range map[string]string{
		"to=2026-03-31":                                             "{  KEY new  2 1 0.5} {  listed in the file\uFFFD  1 0 1e-09} {  x402   3 0 0}",
		"from=2026-02-01&by=day&customer=acme":                      "{2026-02-28     1 0 1} {2026-03-01     2 1 0.5}",
		"from=2026-03-01&to=2026-03-01&by=customer":                 "{     3 0 0} { alice    1 0 1e-09} { acme    2 1 0.5}",
		"from=2026-01-01&by=deployment&by=day&key=listed":           "{2026-03-01    B 1 0 1e-09}",
		"from=2026-01-01&by=key&deployment=" + deploymentA.String(): "{  KEY new  3 1 1.5}",
		"to=2026-01-31":                                             "",
	} {
		rows := must(a.Usage(ctx, Operator, must(ParseUsageQuery(must(url.ParseQuery(query))))))
		if got := names.Replace(fmt.Sprint(rows)); got != "["+want+"]" {
			t.Errorf("%s:\n got %s\nwant [%s]", query, got, want)
		}
	}
	if sum := must(a.Usage(ctx, Operator, UsageQuery{To: midnight})); len(sum) != 1 || sum[0].Queries != 7 {
		t.Errorf("sum: %v", sum)
	}
}

func TestBadUsageQueriesNameTheirCause(t *testing.T) {
	for query, want := range map[string]string{
		"from=01/02/2026": "from: want a UTC day", "from=2026-02-02&to=2026-02-01": "no later", "by=day,day": "by:", "by=1;--": "by:",
		"custmer=acme": "unknown parameter", "key=a&key=b": "twice", "key=%00": "key:", "deployment=x": "deployment:",
	} {
		wantInvalid(t, last(ParseUsageQuery(must(url.ParseQuery(strings.ReplaceAll(query, ";", "%3B"))))), want)
	}
}

func limitsAddUpAcrossReplicas(t site) {
	a, b, ctx := t.start(), t.start(), t.Context()
	must(a.SignUp(ctx, alice))
	must(a.SignUp(ctx, bob))
	capped, cappedSecret := a.create(Operator, "", `{"monthly_cap_usd": 1}`)
	_, plain := a.create(Operator, "", `{}`)
	first, firstSecret := a.create(Actor{alice}, "", `{}`)
	_, bobs := a.create(Actor{bob}, "", `{}`)
	settle(b)
	both := func(secret, want string) {
		t.Helper()
		settle(a, b)
		a.wantRefusal(secret, want)
		b.wantRefusal(secret, want)
	}

	a.query(cappedSecret, 1, 5e8)
	b.query(cappedSecret, 1, 5e8-1)
	both(cappedSecret, "")
	b.query(cappedSecret, 1, 1)
	both(cappedSecret, "spending cap of this API key")
	must(a.PatchKey(ctx, Operator, capped.ID, []byte(`{"monthly_cap_usd": 2}`)))
	both(cappedSecret, "")

	a.query(plain, 50, 0)
	both(plain, "")
	b.SetDefaults(auth.Limits{MonthlyQueries: 50})
	b.wantRefusal(plain, "query limit of this API key")

	// A new key is no new allowance, and a key from the config draws on none.
	a.query(firstSecret, 9, 0)
	a.query(configKey, 20, 0)
	check(a.RevokeKey(ctx, Actor{alice}, first.ID))
	_, second := a.create(Actor{alice}, "", `{}`)
	both(second, "")
	b.query(second, 1, 0)
	both(second, "query limit of this account")
	both(bobs, "")
	a.query(bobs, 5, 0)
	both(bobs, "all free accounts")
	t.start().wantRefusal(bobs, "all free accounts")
	must(a.PatchCustomer(ctx, bob, []byte(`{"free": false}`)))
	both(bobs, "")
}

func savedUsageIsNeverCountedTwice(t site) {
	n := t.start()
	grant := must(n.keys.Authenticate(configKey, ""))
	const rows = maxBatchRows + 234
	for i := range rows {
		n.Count(grant, graph.DeploymentID{1, byte(i), byte(i >> 8)}, time.Now(), false, 0)
	}
	n.backlog.collect(&n.meter)
	n.saveBacklog()
	// The first batch is committed, and the process dies before the file says so.
	check(n.send(t.Context(), n.backlog.oldest()))
	n.crash()
	n = startNode(t.T, n.options)
	n.query(configKey, 1, 0)
	check(n.Close())
	n = startNode(t.T, n.options)
	if got := n.storedQueries(); got != rows+1 || !n.backlog.empty() {
		t.Errorf("%d queries, want %d; %d batches wait", got, rows+1, n.backlog.length())
	}
}

func onlyFreeUsageIsSwept(t site) {
	n := t.start()
	must(n.SignUp(t.Context(), alice))
	_, free := n.create(Actor{alice}, "", `{}`)
	_, paying := n.create(Operator, "acme", `{}`)
	for _, secret := range []string{free, paying} {
		n.Count(must(n.keys.Authenticate(secret, "")), deploymentA, time.Now().Add(-retention-48*time.Hour), false, 0)
		n.query(secret, 10, 0)
	}
	settle(n)
	n.sweep(t.Context())
	if rows := must(n.Usage(t.Context(), Operator, UsageQuery{To: time.Now(), By: []Dimension{ByCustomer}})); len(rows) != 2 || rows[0].Queries != 10 || rows[1].Queries != 11 {
		t.Errorf("left: %v", rows)
	}
}

func TestFullTalliesLoseDetailButNoQuery(t *testing.T) {
	m := tallies{}
	var folded atomic.Uint64
	for i := range 100 {
		m.add(tally{cell: cell{Key: KeyID(fmt.Sprint(i / 2)), Deployment: graph.DeploymentID{1, byte(i)}}, Queries: 1}, len(m), 10, &folded)
	}
	var sum uint64
	for _, row := range m {
		sum += row.Queries
	}
	if len(m) != 21 || sum != 100 || folded.Load() != 90 || m[cell{Key: "5"}].Queries != 2 || m[cell{Key: overflowKey}].Queries != 70 {
		t.Errorf("%d rows, %d queries, %d folded", len(m), sum, folded.Load())
	}
}

func BenchmarkCount(b *testing.B) {
	s, grant, at := new(Store), auth.Anonymous("x402", ""), time.Now()
	b.ReportAllocs()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			s.Count(grant, deploymentA, at, false, 1)
		}
	})
}

// BenchmarkChange is a change's commit and a replica's reading of it, with its copy on disk.
func BenchmarkChange(b *testing.B) {
	for _, keys := range []int{1000, 10_000, 100_000} {
		b.Run(fmt.Sprint(keys, " keys"), func(b *testing.B) {
			s := must(Open(Options{DataDir: b.TempDir(), SetKeys: must(auth.New(auth.Options{})).SetStored}))
			defer s.Close()
			must(s.db.Exec(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
				INSERT INTO api_keys (id, customer, name, settings, hint, hash, created_at)
				SELECT printf('key_%016x', i), 'c' || i, 'a', '{"name":"a","monthly_queries":1000}', '0000', '0x' || hex(randomblob(32)), 0 FROM n`, keys))
			for b.Loop() {
				check(lastOf3(s.CreateKey(b.Context(), Operator, "", Settings{})))
			}
		})
	}
}
