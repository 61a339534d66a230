package accounts

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
)

func aKeysLife(t site) {
	a, b, ctx := t.start(), t.start(), t.Context()
	key, first := a.create(Operator, "acme", `{"name": "'); DROP é", "monthly_queries": 5, "quorum": 2}`)
	a.wantRefusal(first, "")
	b.wantRefusal(first, "not found")
	settle(b)
	if grant := must(b.keys.Authenticate(first, "")); grant.ID() != string(key.ID) || grant.User() != "acme" || grant.Name() != "'); DROP é" || grant.Quorum() != 2 {
		t.Errorf("grant: %s %s %s %d", grant.ID(), grant.User(), grant.Name(), grant.Quorum())
	}

	must(b.PatchKey(ctx, Operator, key.ID, []byte(`{"domains": ["a.example"], "quorum": null}`)))
	b.wantRefusal(first, "domain")
	wantInvalid(t.T, last(b.PatchKey(ctx, Operator, key.ID, []byte(`{"domains": null, "quorum": 7}`))), "quorum")
	if got := must(a.Key(ctx, Operator, key.ID)); got.Quorum != 0 || got.MonthlyQueries != 5 || len(got.Domains) != 1 || got.Hint != first[:4] {
		t.Errorf("after the patches: %+v", got)
	}
	must(a.PatchKey(ctx, Operator, key.ID, []byte(`{"domains": null}`)))

	rotate := func(overlap time.Duration) string {
		rotated, secret, err := a.RotateKey(ctx, Operator, key.ID, overlap)
		if err != nil || (rotated.OldSecretUntil != nil) != (overlap > 0) {
			t.Fatalf("rotation: %+v, %v", rotated, err)
		}
		return secret
	}
	second := rotate(time.Hour)
	a.wantRefusal(first, "")
	third := rotate(0)
	a.wantRefusal(first, "not found")
	a.wantRefusal(second, "not found")
	fourth := rotate(time.Hour)
	wantInvalid(t.T, lastOf3(a.RotateKey(ctx, Operator, key.ID, MaxOverlap+1)), "overlap")

	var row string
	check(a.db.QueryRow(`SELECT settings || hint || hash || old_hash FROM api_keys`).Scan(&row))
	kept := row + fmt.Sprint(must(a.Changes(ctx, 0, 0))) + string(readBytes(a.path(copyFile)))
	for _, secret := range []string{first, second, third, fourth} {
		if strings.Contains(kept, secret) {
			t.Error("a secret is stored")
		}
	}

	check(a.RevokeKey(ctx, Operator, key.ID))
	check(a.RevokeKey(ctx, Operator, key.ID))
	settle(b)
	b.wantRefusal(third, "not found")
	b.wantRefusal(fourth, "not found")
	wantInvalid(t.T, lastOf3(a.RotateKey(ctx, Operator, key.ID, 0)), "revoked")
	var actions []string
	changes := must(a.Changes(ctx, 0, 0))
	for _, change := range changes {
		actions = append(actions, strings.TrimPrefix(change.Action, "key."))
	}
	if got := strings.Join(actions, " "); got != "revoke rotate rotate rotate change change create" {
		t.Errorf("log: %s", got)
	}
	if page := must(a.Changes(ctx, changes[1].ID, 2)); !slices.Equal(page, changes[2:4]) {
		t.Errorf("page: %v", page)
	}
}

func customersAreKeptApart(t site) {
	n, ctx, asBob := t.start(), t.Context(), Actor{bob}
	must(n.SignUp(ctx, CustomerID(strings.ToUpper(string(alice)))))
	must(n.SignUp(ctx, bob))
	hers, secret := n.create(Actor{alice}, "", `{}`)
	nobodys, _ := n.create(Operator, "", `{}`)
	n.query(secret, 1, 0)
	settle(n)
	for _, id := range []KeyID{hers.ID, nobodys.ID, "", "key_\x00\xff"} {
		wantError(t.T, last(n.Key(ctx, asBob, id)), ErrNotFound)
		wantError(t.T, last(n.PatchKey(ctx, asBob, id, []byte(`{"name": "x"}`))), ErrNotFound)
		wantError(t.T, lastOf3(n.RotateKey(ctx, asBob, id, 0)), ErrNotFound)
		wantError(t.T, n.RevokeKey(ctx, asBob, id), ErrNotFound)
	}
	wantError(t.T, lastOf3(n.CreateKey(ctx, asBob, alice, Settings{})), ErrNotFound)
	wantError(t.T, lastOf3(n.CreateKey(ctx, Actor{"stranger"}, "", Settings{})), ErrNotFound)
	wantError(t.T, last(n.Keys(ctx, asBob, alice)), ErrNotFound)
	wantError(t.T, last(n.Customer(ctx, asBob, alice)), ErrNotFound)
	query := UsageQuery{To: time.Now(), By: []Dimension{ByKey}, Key: hers.ID}
	if len(must(n.Keys(ctx, asBob, "")))+len(must(n.Usage(ctx, asBob, query))) != 0 {
		t.Error("Bob sees what is not his")
	}
	if len(must(n.Keys(ctx, Actor{alice}, ""))) != 1 || len(must(n.Usage(ctx, Actor{alice}, query))) != 1 || len(must(n.Keys(ctx, Operator, ""))) != 2 {
		t.Error("Alice or the operator does not see their own")
	}
	query.Customer = alice
	wantError(t.T, last(n.Usage(ctx, asBob, query)), ErrNotFound)
	n.wantRefusal(secret, "")
}

func customersOnlyNarrow(t site) {
	n, ctx, actor := t.start(), t.Context(), Actor{alice}
	n.SetDefaults(auth.Limits{RatePerCaller: 2})
	must(n.SignUp(ctx, alice))
	key, _ := n.create(actor, "", `{"monthly_queries": 10}`)
	for patch, field := range map[string]string{
		`{"quorum": 2}`: "quorum", `{"monthly_queries": 11}`: "monthly_queries: want at most 10", `{"rate_limit_per_caller": 3}`: "rate_limit_per_caller",
	} {
		wantInvalid(t.T, last(n.PatchKey(ctx, actor, key.ID, []byte(patch))), field)
		wantInvalid(t.T, lastOf3(n.CreateKey(ctx, actor, "", must(ParseSettings([]byte(patch))))), field)
	}
	large := Settings{Domains: slices.Repeat([]string{strings.Repeat("a", 100)}, 100)}
	wantError(t.T, lastOf3(n.CreateKey(ctx, actor, "", large)), ErrLimit)
	// What the operator gave does not stand in the way of other changes.
	must(n.PatchKey(ctx, Operator, key.ID, []byte(`{"quorum": 2, "monthly_queries": 99}`)))
	must(n.PatchKey(ctx, actor, key.ID, []byte(`{"name": "mine"}`)))
}

func theOperatorSetsTerms(t site) {
	n, ctx := t.start(), t.Context()
	if got := must(n.SignUp(ctx, alice)); !got.Free || got.Limits != testPlan.Customer {
		t.Errorf("signed up as %+v", got)
	}
	key, secret := n.create(Actor{alice}, "", `{}`)
	other, _ := n.create(Actor{alice}, "", `{}`)
	noPortal := t.options()
	noPortal.Plan = Plan{}
	startNode(t.T, noPortal).wantRefusal(secret, "no longer offers a free plan")

	patch := func(body string) (Customer, error) { return n.PatchCustomer(ctx, alice, []byte(body)) }
	wantInvalid(t.T, last(patch(`{"limits": {"monthly_queries": 99}}`)), `"free": false`)
	wantInvalid(t.T, last(patch(`{"limits": {"monthly": 99}}`)), `"monthly": unknown`)
	must(patch(`{"free": false, "limits": {"monthly_queries": 99}}`))
	must(patch(`{"limits": {"monthly_cap_usd": 1.5}, "suspended": true}`))
	if all := must(n.Customers(ctx)); len(all) != 1 || all[0].Limits != (Limits{MonthlyQueries: 99, MonthlyCapUSD: 1.5}) {
		t.Errorf("customers: %+v", all)
	}
	n.wantRefusal(secret, "suspended")
	wantError(t.T, lastOf3(n.CreateKey(ctx, Actor{alice}, "", Settings{})), ErrSuspended)
	wantError(t.T, lastOf3(n.RotateKey(ctx, Actor{alice}, key.ID, 0)), ErrSuspended)
	check(n.RevokeKey(ctx, Actor{alice}, other.ID))
	must(patch(`{"suspended": false}`))
	n.wantRefusal(secret, "")
	wantError(t.T, last(n.PatchCustomer(ctx, bob, []byte(`{}`))), ErrNotFound)
	wantInvalid(t.T, lastOf3(n.CreateKey(ctx, Operator, "=1+1", Settings{})), "customer")
}

func boundsHoldInARace(t site) {
	nodes, ctx := []*node{t.start(), t.start(), t.start()}, t.Context()
	race := func(want int, try func(n *node, i int) error) {
		t.Helper()
		var won atomic.Int64
		var all sync.WaitGroup
		for i := range 18 {
			all.Go(func() {
				if err := try(nodes[i%len(nodes)], i); err == nil {
					won.Add(1)
				} else {
					wantError(t.T, err, ErrLimit)
				}
			})
		}
		if all.Wait(); won.Load() != int64(want) {
			t.Errorf("%d got through, want %d", won.Load(), want)
		}
	}
	race(18, func(n *node, _ int) error { return last(n.SignUp(ctx, alice)) })
	race(testPlan.SignUpsPerDay-1, func(n *node, i int) error { return last(n.SignUp(ctx, CustomerID(fmt.Sprint("today", i)))) })
	must(nodes[0].db.Exec(`UPDATE customers SET created_at = created_at - 86400000`))
	race(testPlan.MaxCustomers-testPlan.SignUpsPerDay, func(n *node, i int) error { return last(n.SignUp(ctx, CustomerID(fmt.Sprint("next", i)))) })
	race(testPlan.MaxKeys, func(n *node, _ int) error { return lastOf3(n.CreateKey(ctx, Actor{alice}, "", Settings{})) })
}

func aCustomersRowsAreBounded(t site) {
	n, ctx, actor := t.start(), t.Context(), Actor{alice}
	must(n.SignUp(ctx, alice))
	for i := range 2 * keptChanges { // those of earlier days
		must(n.db.Exec(`INSERT INTO changes VALUES ($1, 0, $2, '', '', '')`, -i-1, alice))
	}
	kept, _ := n.create(actor, "", `{}`)
	for range maxDailyChanges/2 - 1 {
		key, _ := n.create(actor, "", `{}`)
		check(n.RevokeKey(ctx, actor, key.ID))
	}
	wantError(t.T, lastOf3(n.CreateKey(ctx, actor, "", Settings{})), ErrLimit)
	wantError(t.T, lastOf3(n.RotateKey(ctx, actor, kept.ID, 0)), ErrLimit)
	check(n.RevokeKey(ctx, actor, kept.ID))
	if keys, changes := must(n.Keys(ctx, actor, "")), must(n.Changes(ctx, 0, 1000)); len(keys) != keptRevokedFree || len(changes) != keptChanges {
		t.Errorf("%d keys and %d changes are kept", len(keys), len(changes))
	}
}

func blocksReachEveryReplica(t site) {
	a, b, ctx, indexer := t.start(), t.start(), t.Context(), graph.IndexerID{7}
	everywhere := must(a.AddBlock(ctx, Block{Indexer: indexer, Reason: "wrong data"}))
	onOne := must(a.AddBlock(ctx, Block{Indexer: indexer, Deployment: &deploymentA, Until: new(time.Now().Add(time.Hour))}))
	settle(b)
	if rules := b.blocked(); len(rules) != 2 || rules[string(onOne.ID)].Deployment != deploymentA ||
		rules[string(everywhere.ID)].Deployment != (graph.DeploymentID{}) || *rules[string(everywhere.ID)].Indexer != indexer {
		t.Errorf("rules: %v", rules)
	}
	check(b.RemoveBlock(ctx, everywhere.ID))
	wantError(t.T, b.RemoveBlock(ctx, everywhere.ID), ErrNotFound)
	if listed := must(a.Blocks(ctx)); len(listed) != 1 || encode(listed[0]) != encode(onOne) || len(b.blocked()) != 1 {
		t.Errorf("listed: %+v", listed)
	}
	for field, block := range map[string]Block{
		"indexer": {}, "until": {Indexer: indexer, Until: new(time.Now())}, "reason": {Indexer: indexer, Reason: "a\x00"},
		"deployment": {Indexer: indexer, Deployment: &graph.DeploymentID{}},
	} {
		wantInvalid(t.T, last(a.AddBlock(ctx, block)), field)
	}
}

func aChangeAndItsLogAreOne(t site) {
	n := t.start()
	must(n.db.Exec(`DROP TABLE changes`))
	if _, secret, err := n.CreateKey(t.Context(), Operator, "acme", Settings{}); secret != "" || err == nil || err.Error() != ErrUnavailable.Error() {
		t.Errorf("got %q, %v", secret, err)
	}
	if len(must(n.Keys(t.Context(), Operator, "")))+len(must(n.Customers(t.Context()))) != 0 {
		t.Error("a change was made that is not in the log")
	}
}

func TestBadSettingsNameTheirCause(t *testing.T) {
	for body, want := range map[string]string{
		`[]`: "want a JSON object", `null`: "want a JSON object", `{} {}`: "want a JSON object", "{\"name\": \"\xff\"}": "UTF-8",
		`{"Name": "x"}`: `"Name": unknown field`, `{"domains": ["a.example"], "domains": []}`: "domains: given twice",
		`{"name": 1}`: "name: want text", `{"name": "a\u0000"}`: "control", `{"name": "` + strings.Repeat("é", 101) + `"}`: "at most 100",
		`{"monthly_queries": 0}`: "above 0", `{"monthly_queries": 1.5}`: "whole number", `{"monthly_queries": "5"}`: "whole number",
		`{"monthly_cap_usd": -1}`: "above 0", `{"monthly_cap_usd": 1e10}`: "at most", `{"monthly_queries": 1e300}`: "too large", `{"quorum": 1}`: "2 or 3",
		`{"domains": ["https://a.example"]}`: "without a scheme", `{"domains": [null]}`: "domains", `{"domains": "a.example"}`: "a list",
		`{"aliases": [""]}`: "aliases", `{"aliases": [` + strings.Repeat(`"a",`, 100) + `"a"]}`: "at most 100",
		`{"subgraphs": ["swaps"]}`: `goes in "aliases"`, `{"subgraphs": ["` + deploymentA.String() + `"]}`: `goes in "deployments"`,
		`{"deployments": [null]}`: "deployments: entry 1",
	} {
		wantInvalid(t, last(ParseSettings([]byte(body))), want)
	}
	if got := must(ParseSettings([]byte("\ufeff{\r\n\"monthly_queries\" : 1e6, \"quorum\" : null }\r\n"))); got.MonthlyQueries != 1e6 {
		t.Errorf("got %+v", got)
	}
}
