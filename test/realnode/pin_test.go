package realnode

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"graphgateway/internal/crosscheck/compare"
	"graphgateway/internal/graphql"
)

var parser = graphql.NewParser(graphql.Options{})

// parsed takes a query, and optionally " | " and its variables.
func parsed(t *testing.T, text string) *graphql.Request {
	t.Helper()
	query, variables, _ := strings.Cut(text, " | ")
	body, _ := json.Marshal(map[string]string{"query": query, "variables": variables}) // strings always marshal
	r, err := parser.Post("application/json", body)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return r
}

// data returns the node's answer for Rich, which must have no errors.
func (n *Node) data(t *testing.T, r *graphql.Request) []byte {
	t.Helper()
	reply, err := Post(n.QueryURL(Rich), r.Body)
	if err != nil || !bytes.HasPrefix(reply.Body, []byte(`{"data":`)) || bytes.Contains(reply.Body, []byte(`"errors"`)) {
		t.Fatalf("%s: %v: %s", r.Body, err, reply.Body)
	}
	return reply.Body
}

// alter changes the tables of the node's only deployment, which knows nothing of it.
func (n *Node) alter(statements string) {
	n.stack.t.Helper()
	n.stack.postgres.Psql(n.database, "-c", "set search_path = sgd1; "+statements)
}

func probes(t *testing.T, r *graphql.Request, block uint64, nonce uint32) (plain, keyed *compare.Probe) {
	t.Helper()
	plain, err := compare.Plain(parser, r, block)
	if err == nil {
		keyed, err = compare.Keyed(parser, r, block, nonce)
	}
	if err != nil {
		t.Fatalf("%s: %v", r.Query, err)
	}
	return plain, keyed
}

// latestQueries have answers that change within 24 blocks.
var latestQueries = []string{
	`{ tokens { symbol txCount } }`,
	"# é {\n{ t: token(id: \"0x0000000000000000000000000000000000000001\") { txCount swaps(first: 2, orderBy: blockNumber, orderDirection: desc) { id } }\n" +
		`tags(where: {name_in: ["Éclair", """a-b""", "}"]}, block: null) { id } }`,
	`{ nameds(orderBy: name, where: {name_gt: "A"}) { __typename name ... on Token { txCount } ...T } } fragment T on Tag { children(first: 3) { parent { name } } }`,
	`{ ...Q ... on Query { tokens(first: 1) { id } } ... { tokens(first: 1) { ...T } } } fragment Q on Query { a: tokens { ...T } } fragment T on Token { txCount }`,
	`{ volumes(interval: hour) { tag usd } sales(first: 2, orderBy: timestamp, orderDirection: desc) { usd } }`,
	`{ swaps(first: 9, orderBy: tokenIn__symbol) { tokenIn { txCount } } b: swaps(first: 2, orderBy: amountOut) { tokenOut { txCount } } }`,
	`query Q($b: Block_height) { tokens(block: $b) { txCount } }`,
	`query($b: Block_height!, $n: Int = 5, $o: Token_orderBy) { tokens(block: $b, orderBy: $o) { txCount } tags(block: {number_gte: $n}) { id } } | {"b":{"number_gte":1},"o":"priceUSD"}`,
	`query($n: Int!) { tokens(first: $n, block: {number_gte: $n}) { txCount } old: tokens(block: {number: 900}) { txCount } } | {"n":3}`,
}

// collatedQueries have answers that depend on the collation.
var collatedQueries = []string{
	`{ tags { id } }`,
	`{ tags(first: 4) { name } }`,
	`{ tags(first: 3, skip: 4, orderBy: name, orderDirection: desc) { id } }`,
	`{ tags(where: {id_gt: "a"}) { id name } }`,
	`{ tags(first: 3, where: {or: [{name_lte: "b"}, {id: "ab"}]}) { id } }`,
	`{ tags(where: {name_starts_with_nocase: "é"}) { id } }`,
	`{ tags(where: {parent_: {id_lt: "a"}}) { id } }`,
	`{ tags(where: {parent_lt: "a"}) { id } }`,
	`{ tags(first: 5, orderBy: parent__name) { id } }`,
	`{ tags(first: 5, orderBy: token__id, where: {id_lt: "a"}) { id } }`,
	`{ tag(id: "apple") { children(first: 2) { name } } }`,
	`{ nameds(first: 9, orderBy: name) { name ... on Tag { children(first: 2) { id } } } }`,
	`{ volumes(interval: hour, first: 4, orderBy: tag) { usd } }`,
}

// TestPinAndCompare has a node with graph-node's defaults, and one that validates queries.
func TestPinAndCompare(t *testing.T) {
	t.Parallel()
	s := Start(t)
	lax := s.Node(Rich)
	s.NodeEnv = []string{"ENABLE_GRAPHQL_VALIDATIONS=true", "SILENT_GRAPHQL_VALIDATIONS=false"}
	strict := s.Node(Rich)
	awaitBoth := func() {
		lax.AwaitHead(Rich)
		strict.AwaitHead(Rich)
	}
	awaitBoth()
	if reply, _ := strict.Query(Rich, `query($unused: Int) { tokens { id } }`); !bytes.Contains(reply.Body, []byte("never used")) {
		t.Fatalf("the node does not validate: %s", reply.Body)
	}
	block := s.Chain.Head()
	before := map[string][]byte{}
	for _, query := range latestQueries {
		before[query] = lax.data(t, parsed(t, query))
	}
	s.Chain.Mine(24)
	awaitBoth()

	t.Run("a pinned request gives what was the latest", func(t *testing.T) {
		for _, query := range latestQueries {
			r := parsed(t, query)
			pinned, err := parser.Pin(r, block)
			if err != nil {
				t.Fatal(err)
			}
			for _, node := range []*Node{lax, strict} {
				if got := node.data(t, pinned); !bytes.Equal(got, before[query]) {
					t.Errorf("%s\n got %s\nwant %s", pinned.Query, got, before[query])
				}
			}
			plain, keyed := probes(t, r, block, 1)
			wantRelation(t, plain, before[query], strict.data(t, plain.Request), compare.Same)
			wantRelation(t, plain, before[query], lax.data(t, r), compare.Unclear, compare.Contradicts)
			wantRelation(t, keyed, lax.data(t, keyed.Request), strict.data(t, keyed.Request), compare.Same)
		}
	})

	t.Run("a nonce gets past an answer that outlived its reorg", func(t *testing.T) {
		r, head := parsed(t, newestSwap), s.Chain.Head()
		plain, _ := probes(t, r, head, 2)
		lax.data(t, plain.Request)
		miner := s.Chain.Reorg(2)
		awaitBoth()
		_, keyed := probes(t, r, head, 3)
		stale, _ := readSwap(lax.data(t, plain.Request))
		fresh, _ := readSwap(lax.data(t, keyed.Request))
		if stale.Sender == miner || fresh.Sender != miner {
			t.Errorf("the fork is by %s; without a nonce %+v, and with one %+v", miner, stale, fresh)
		}
	})

	// The strict node refuses a key that is a reference, so the other is compared with itself.
	t.Run("another collation is excused", func(t *testing.T) {
		type asked struct {
			probe  *compare.Probe
			answer []byte
		}
		var all []asked
		for _, query := range collatedQueries {
			plain, keyed := probes(t, parsed(t, query), block, 4)
			all = append(all, asked{plain, lax.data(t, plain.Request)}, asked{keyed, lax.data(t, keyed.Request)})
		}
		lax.Kill() // which empties its cache
		for _, column := range []string{"tag.id", "tag.name", "tag.parent", "token.name", "volume_hour.tag"} {
			table, name, _ := strings.Cut(column, ".")
			lax.alter(fmt.Sprintf(`alter table %s alter %s type text collate "en-US-x-icu"`, table, name))
		}
		lax.Start()
		lax.AwaitHead(Rich)
		for i, a := range all {
			want := []compare.Relation{compare.Excused, compare.Unclear}
			if i%2 == 1 {
				want = want[:1]
			}
			wantRelation(t, a.probe, a.answer, lax.data(t, a.probe.Request), want...)
		}
	})

	t.Run("a dropped row and a changed one are named", func(t *testing.T) {
		strict.alter(`delete from swap where block_number = 712; update tag set name = 'x' where id = 'Zebra'`)
		for query, path := range map[string]string{
			`{ swaps(first: 5) { amountUSD } }`:                                                "swaps[id=0x00000000000002c8]",
			`{ swaps(first: 5, orderBy: amountUSD, where: {amountUSD_gt: "710"}) { sender } }`: "swaps[id=0x00000000000002c8]",
			`{ tags { name } }`: "tags[id=Zebra].name",
		} {
			_, keyed := probes(t, parsed(t, query), block, 5)
			if got := wantRelation(t, keyed, lax.data(t, keyed.Request), strict.data(t, keyed.Request), compare.Contradicts); got.Path != path {
				t.Errorf("%s: got %+v, want %s", query, got, path)
			}
		}
	})
}

func wantRelation(t *testing.T, p *compare.Probe, a, b []byte, allowed ...compare.Relation) compare.Difference {
	t.Helper()
	got, difference := p.Compare(a, b)
	if !slices.Contains(allowed, got) {
		t.Errorf("%s: got %v at %+v, want one of %v\n%s\n%s", p.Request.Query, got, difference, allowed, a, b)
	}
	return difference
}
