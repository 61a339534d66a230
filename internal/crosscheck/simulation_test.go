package crosscheck_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

var (
	simulatedQueries = flag.Int("queries", 4000, "queries in TestSimulationBlamesNobody, over both fan-out modes")
	simulationSeed   = flag.Uint64("seed", 1, "of the simulations' queries, reorgs and latencies")
)

const (
	simulatedKeys = 8
	defaultShare  = 0.01
	simulatedPace = 100 * time.Millisecond // between queries
	reorgEvery    = 300                    // queries
	allowanceGRT  = 100 * 0.0004
)

func TestSimulationBlamesNobody(t *testing.T) {
	for _, c := range []struct {
		name, fanout string
		share        float64
		fifths       int // of the queries
		perAudit     int // queries, at most
	}{
		{"parallel", "parallel", defaultShare, 2, 400},
		{"hedged", "hedged", defaultShare, 2, 1000},
		// The budget ends most audits early, and would hide what they might conclude.
		{"every suspicion audited", "parallel", 1, 1, 50},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				s := simulate(t, c.fanout, c.share, *simulatedQueries*c.fifths/5, "")
				if len(s.blamed) > 0 || s.metric(`gw_cross_check_audits_total{result="outvoted"}`) > 0 {
					t.Errorf("honest indexers were blamed: %v\n%s", s.blamed, s.findings())
				}
				if records := s.evidence(); len(records) > 0 {
					t.Errorf("%d records of evidence were kept\n%s", len(records), s.findings())
				}
				// Audits must not have passed by giving up on deployments.
				if s.marked {
					t.Errorf("a deployment without files was marked\n%s", s.findings())
				}
				least := 5 + s.queries/c.perAudit
				if agreed := int(s.metric(`gw_cross_check_audits_total{result="agreed"}`)); agreed < least {
					t.Errorf("%d audits found agreement, want at least %d", agreed, least)
				}
				for _, kind := range differenceKinds {
					if c.name == "parallel" && s.met[kind.name] == 0 {
						t.Errorf("the gateway never met this difference: %s", kind.name)
					}
				}
			})
		})
	}
}

func TestSimulationFindsOnlyTheWrongIndexer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const wrong = "plain"
		s := simulate(t, "parallel", defaultShare, max(*simulatedQueries/20, 1000), wrong)
		if got := slices.Sorted(maps.Keys(s.blamed)); !slices.Equal(got, []string{wrong}) {
			t.Errorf("blamed %v, want only %s\n%s", got, wrong, s.findings())
		}
		records := s.evidence()
		if len(records) == 0 {
			t.Error("no evidence was kept")
		}
		for _, record := range records {
			for _, answer := range record.Head.Statements {
				if answer.Blamed != (answer.Indexer == s.Net.Indexer(wrong).ID()) {
					t.Errorf("the evidence on %s says of %s: blamed %v", record.Head.Path, s.nameOf(answer.Indexer), answer.Blamed)
				}
			}
		}
	})
}

// Each quirk is a minority's, so that a majority could outvote it.
var honestIndexers = []devnet.IndexerSpec{
	{Name: "plain"},
	{Name: "old", GraphNodeVersion: "0.39.1", Quirks: devnet.Quirks{Linguistic: true, FileDelay: 2}},
	{Name: "replica", Quirks: devnet.Quirks{ReplicaLag: 3 * time.Second, OtherRanking: true}},
	{Name: "forked", Quirks: devnet.Quirks{RevertDelay: 20 * time.Second, QueryCache: true, Logs: true}},
	{Name: "cached", History: 500, Quirks: devnet.Quirks{QueryCache: true, FileDelay: devnet.NeverArrives}},
	{Name: "pruned", History: 100, Quirks: devnet.Quirks{SparseBlockCache: true}},
	{Name: "late", Lag: 2 * time.Second, Latency: 100 * time.Millisecond, Quirks: devnet.Quirks{EarlyHead: true}},
	{Name: "behind", Lag: 15 * time.Second, NoIndexedHeader: true, Quirks: devnet.Quirks{FileDelay: 1}},
}

// simulation is a gateway among honestIndexers, and what has been seen of it.
type simulation struct {
	*gatewaytest.Gateway
	t                     *testing.T
	random                *rand.Rand
	dataDir               string
	queries               int
	share                 float64
	main, featured, files graph.DeploymentID
	blamed                map[string]bool // by name
	marked                bool            // a deployment without files had a finding

	mu       sync.Mutex
	answered int
	paid     graph.Wei // for clients' queries
	heard    map[sameQuestion][]devnet.Exchange
	met      map[string]int // by kind of difference
}

// simulate plays the queries, lets audits end, and checks their cost. wrong names an indexer that drops a row.
func simulate(t *testing.T, fanout string, share float64, queries int, wrong string) *simulation {
	s := &simulation{
		t: t, random: rand.New(rand.NewPCG(*simulationSeed, 16)), dataDir: t.TempDir(), queries: queries, share: share,
		blamed: map[string]bool{}, heard: map[sameQuestion][]devnet.Exchange{}, met: map[string]int{},
	}
	s.start(fanout)
	if wrong != "" {
		s.Net.Indexer(wrong).SetFault(devnet.FaultDropsRow)
	}
	var clients sync.WaitGroup
	var replaced string
	for i := range queries {
		if i%10 == 0 {
			s.watch()
		}
		switch i % reorgEvery {
		case 0: // a query for a block that is about to be replaced
			replaced = fmt.Sprintf(`{ swaps(first: 1, orderDirection: desc, block: {number: %d}) { amountUSD } }`, s.Net.Head().Number)
			fallthrough
		case 40, 80:
			clients.Go(s.client(s.main, gatewaytest.Body(replaced), s.preferring("cached", "plain")...))
		case 10, 50, 90:
			clients.Go(s.client(s.main, gatewaytest.Body(replaced), s.preferring("forked", "plain")...))
		case 20, 70, 130, 170, 230, 280: // pruned since its last status
			gone := fmt.Sprintf(`{ tokens(first: 1, block: {number: %d}) { txCount } }`, s.Net.Indexer("pruned").Earliest(s.main).Number-1)
			clients.Go(s.client(s.main, gatewaytest.Body(gone), s.preferring("pruned", "plain")...))
		case 5:
			depth := 4 + s.random.IntN(8)
			s.Net.Reorg(depth)
			s.Net.Mine(depth - 1)
			fallthrough
		default:
			if i%6 == 0 {
				clients.Go(s.provoke(differenceKinds[i/6%len(differenceKinds)]))
			} else {
				clients.Go(s.draw())
			}
		}
		time.Sleep(simulatedPace/2 + time.Duration(s.random.Int64N(int64(simulatedPace))))
	}
	clients.Wait()
	for range 60 { // some audits wait until their block is final
		time.Sleep(10 * time.Second)
		s.watch()
	}
	s.checkCost()
	return s
}

func (s *simulation) start(fanout string) {
	specs := slices.Clone(honestIndexers)
	for i := range specs {
		specs[i].Latency, specs[i].Jitter, specs[i].StakeGRT = specs[i].Latency+60*time.Millisecond, devnet.UsualJitter(), 1_000_000
		specs[i].CostModel, specs[i].Quirks.ShuffledLocations = "default => 0.00002;", true
	}
	time.Sleep(59 * time.Minute) // so that an hour's bucket closes soon
	network := gatewaytest.Network(s.t, devnet.Options{InMemory: true, Indexers: specs, BlockTime: 500 * time.Millisecond, Seed: *simulationSeed, Overhear: s.overhear})
	s.main = network.Deployment()
	s.featured = network.AddFeatured(devnet.Features{TextIDs: true, Fulltext: true, Aggregations: true})
	s.files = network.AddFeatured(devnet.Features{Files: true})
	s.Gateway = gatewaytest.Launch(s.t, network, true, func(settings gatewaytest.Settings) {
		var keys []any
		for i := range simulatedKeys {
			keys = append(keys, map[string]any{"key": simulatedKey(i), "user_address": fmt.Sprintf("0x%040x", i+1), "query_status": "ACTIVE"})
		}
		settings["cross_check"] = map[string]any{"budget_share": s.share}
		settings["api_keys"], settings["fanout"], settings["data_dir"] = keys, fanout, s.dataDir
	})
	s.AwaitReady(s.t)
}

func simulatedKey(i int) string { return fmt.Sprintf("%032x", i+1) }

// The queries, in which BLOCK stands for a block argument or for nothing.
var (
	mainShapes = []string{
		`{ _meta { block { number } } tokens(first: 3 BLOCK) { symbol txCount } }`,
		`{ swaps(first: 3, orderDirection: desc BLOCK) { id amountUSD } }`,
		`{ swaps(first: 2, orderDirection: desc BLOCK) { amountUSD tokenIn { symbol } } }`,
		`query Recent($n: Int!) { swaps(first: $n, orderDirection: desc BLOCK) { ...S } } fragment S on Swap { blockNumber amountUSD }`,
		`query($n: Int) { ...T } fragment T on Query { tokens(first: $n BLOCK) { id swaps(first: 1, orderDirection: desc) { amountUSD } } }`,
		`{ tokens(first: 5, orderBy: name BLOCK) { symbol } }`,
		`{ tokens(first: 2, skip: 4, orderBy: name BLOCK) { id name } }`,
		`{ tokens(where: {name_gt: "a"} BLOCK) { symbol } }`,
		`{ _meta { block { number hash timestamp parentHash } } tokens(first: 1 BLOCK) { txCount } }`,
		`{ tokens(first: 1 BLOCK) { price } }`,
		`{ tokens(where: {decimals: 6, or: [{symbol: "GRT"}]} BLOCK) { id } }`,
		`{ __type(name: "Query") { fields { name } } tokens(first: 1 BLOCK) { id } }`,
		`{ _logs(first: 1) { text } }`,
	}
	featuredShapes = []string{
		`{ traders(first: 3 BLOCK) { id rank } }`,
		`{ traders(first: 2, where: {id_gt: "Bob"} BLOCK) { rank } }`,
		`{ tokenSearch(text: "wrapped | coin", first: 2 BLOCK) { id symbol } }`,
		`{ volumes(interval: hour, current: include, first: 2 BLOCK) { timestamp swaps } }`,
		`{ volumes(interval: hour, first: 2 BLOCK) { id swaps } }`,
	}
	filesShapes = []string{`{ notes(first: 3, orderDirection: desc BLOCK) { id text } }`}
)

func pickOne[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// draw returns one client's query.
func (s *simulation) draw() func() {
	deployment, shape := s.main, pickOne(s.random, mainShapes...)
	switch n := s.random.IntN(20); {
	case n == 0:
		deployment, shape = s.files, pickOne(s.random, filesShapes...)
	case n < 5:
		deployment, shape = s.featured, pickOne(s.random, featuredShapes...)
	}
	head := s.Net.Head().Number
	number := pickOne(s.random, head, head-head%4, head-head%16, head-99, head-uint64(s.random.IntN(1000)))
	block := s.Net.Block(min(number, head))
	variables := map[string]any{"n": 1 + s.random.IntN(2)}
	var pin string
	switch n := s.random.IntN(10); {
	case n < 3 && strings.Contains(shape, "($n"):
		shape = strings.Replace(shape, "($n", "($at: Block_height, $n", 1)
		pin, variables["at"] = ", block: $at", map[string]uint64{"number": block.Number}
	case n < 3:
		pin = fmt.Sprintf(", block: {number: %d}", block.Number)
	case n == 3:
		pin = fmt.Sprintf(`, block: {hash: "%s"}`, block.Hash)
	case n == 4:
		pin = fmt.Sprintf(", block: {number_gte: %d}", block.Number)
	}
	if !strings.Contains(shape, "$n") {
		variables = nil
	}
	body, _ := json.Marshal(map[string]any{"query": strings.Replace(shape, " BLOCK", pin, 1), "variables": variables})
	var headers []string
	switch n := s.random.IntN(20); {
	case n == 0:
		headers = []string{"graph-quorum", "2"}
	case n < 12: // else the gateway would keep to its favourites
		headers = s.preferring(pickOne(s.random, honestIndexers...).Name, pickOne(s.random, honestIndexers...).Name)
	}
	return s.client(deployment, string(body), headers...)
}

// provoke returns a query that chance would too seldom send to both sides of a difference.
func (s *simulation) provoke(kind differenceKind) func() {
	deployments := []graph.DeploymentID{s.main, s.featured, s.files}
	for i, shapes := range [][]string{mainShapes, featuredShapes, filesShapes} {
		if at := slices.IndexFunc(shapes, func(shape string) bool { return strings.Contains(shape, kind.marker) }); at >= 0 && kind.indexer != "" {
			query := strings.NewReplacer(" BLOCK", "", "$n: Int!", "$n: Int = 1").Replace(shapes[at])
			return s.client(deployments[i], gatewaytest.Body(query), s.preferring(kind.indexer, "plain")...)
		}
	}
	return s.draw()
}

func (s *simulation) preferring(a, b string) []string {
	return []string{"graph-prefer-indexers", fmt.Sprint(s.Net.Indexer(a).ID(), ",", s.Net.Indexer(b).ID())}
}

func (s *simulation) client(deployment graph.DeploymentID, body string, headers ...string) func() {
	headers = append(headers, "Authorization", "Bearer "+simulatedKey(s.random.IntN(simulatedKeys)))
	return func() {
		reply := s.Do(s.t, http.MethodPost, "/api/deployments/id/"+deployment.String(), body, headers...)
		s.mu.Lock()
		defer s.mu.Unlock()
		if reply.Header.Get("graph-indexer") != "" {
			s.answered++
		}
		for _, receipt := range reply.Receipts(s.t) {
			s.paid = s.paid.Add(receipt.Value)
		}
	}
}

// sameQuestion is one request, to indexers that announce the same block number.
type sameQuestion struct {
	deployment graph.DeploymentID
	request    graph.Hash
	block      string
}

// differenceKind is met when the indexer answers a query with the marker otherwise
// than one without its quirk, which is none of the others.
type differenceKind struct {
	name, indexer, marker string
	others                []string
}

var differenceKinds = []differenceKind{
	{"error locations", "cached", "{ price }", nil},
	{"error texts", "old", "or: [", nil},
	{"block cache", "pruned", "parentHash", []string{"replica", "forked", "old"}},
	{"collation of orderBy", "old", "orderBy: name", []string{"pruned"}},
	{"collation of a range", "old", "name_gt", []string{"pruned"}},
	{"collation of ids", "old", "traders", []string{"pruned"}},
	{"fulltext", "replica", "tokenSearch", []string{"pruned"}},
	{"files", "cached", "notes", nil},
	{"current bucket", "old", "current: include", []string{"pruned", "replica"}},
	{"introspection", "old", "__type", []string{"pruned"}},
	{"logs", "forked", "_logs", nil},
	{"replica", "replica", "blockNumber", []string{"pruned", "forked", "cached"}},
	{"old fork", "forked", "amountUSD", []string{"pruned", "replica", "cached"}},
	{"query cache", "cached", "amountUSD", []string{"pruned", "replica", "forked", "old"}},
	{"two reads of the head", "late", "{ _meta { block { number } }", []string{"replica", "pruned"}},
	{name: "lag"},
	{name: "pruning"},
}

var blockNumber = regexp.MustCompile(`"number":(\d+)`)

// overhear counts the differences among the answers that the gateway gets.
func (s *simulation) overhear(e devnet.Exchange) {
	s.mu.Lock()
	defer s.mu.Unlock()
	announced := blockNumber.FindString(e.Indexed)
	switch {
	case bytes.Contains(e.Answer, []byte("has only indexed up to")):
		s.met["lag"]++
	case bytes.Contains(e.Answer, []byte("only has data starting")):
		s.met["pruning"]++
	case announced != "" && strings.Contains(e.Query, "{ _meta {") && bytes.Contains(e.Answer, []byte(`"_meta"`)) && !bytes.Contains(e.Answer, []byte(announced)):
		s.met["two reads of the head"]++
	default:
		question := sameQuestion{e.Deployment, e.Request, announced}
		for _, earlier := range s.heard[question] {
			s.contrast(e, earlier)
			s.contrast(earlier, e)
		}
		if len(s.heard) > 1000 {
			clear(s.heard)
		}
		s.heard[question] = append(s.heard[question][max(len(s.heard[question])-5, 0):], e)
	}
}

func (s *simulation) contrast(a, b devnet.Exchange) {
	if a.Indexer == b.Indexer || bytes.Equal(a.Answer, b.Answer) {
		return
	}
	for _, kind := range differenceKinds {
		if a.Indexer.Name() == kind.indexer && strings.Contains(a.Query, kind.marker) && !slices.Contains(kind.others, b.Indexer.Name()) {
			s.met[kind.name]++
		}
	}
}

// watch reads each deployment's status, as a client can.
func (s *simulation) watch() {
	for _, deployment := range []graph.DeploymentID{s.main, s.featured, s.files} {
		reply := s.Do(s.t, http.MethodGet, "/api/deployments/id/"+deployment.String()+"/status", "", "Authorization", "Bearer "+simulatedKey(0))
		var status targetStatus
		if err := json.Unmarshal(reply.Body, &status); err != nil || len(status.Indexers) != len(honestIndexers) {
			s.t.Fatalf("status: %v: %s", err, reply.Body)
		}
		if status.Agreement != "" && deployment != s.files {
			s.marked = true
		}
		for _, pair := range status.Indexers {
			if pair.Reason == graph.ReasonDisagrees {
				s.blamed[s.nameOf(pair.Indexer)] = true
			}
		}
	}
}

func (s *simulation) evidence() []evidence.Entry {
	entries, err := evidence.List(s.dataDir)
	if err != nil {
		s.t.Fatal(err)
	}
	return entries
}

func (s *simulation) nameOf(id graph.IndexerID) string {
	return s.Net.Indexers()[slices.IndexFunc(s.Net.Indexers(), func(i *devnet.Indexer) bool { return i.ID() == id })].Name()
}

// checkCost takes all that indexers were paid, beyond the receipts that clients were told of, for audits.
func (s *simulation) checkCost() {
	_, received := s.Net.Totals()
	clients := s.paid.GRT()
	audits := received.GRT() - clients
	limit := s.share*clients + allowanceGRT
	s.t.Logf("%d of %d queries answered, for %.4f GRT; %.0f differences; audits cost %.4f GRT of %.4f allowed\n%v\nmet: %v",
		s.answered, s.queries, clients, s.metric("gw_cross_check_differences_total"), audits, limit, s.metrics("gw_cross_check_audits_total"), s.met)
	if audits <= 0 || audits > limit {
		s.t.Errorf("audits cost %.5f GRT, want some and at most %.5f", audits, limit)
	}
	if s.answered < s.queries*9/10 {
		s.t.Errorf("only %d of %d queries were answered", s.answered, s.queries)
	}
}

func (s *simulation) metrics(prefix string) []string {
	lines := strings.Split(string(s.Private.Do(s.t, http.MethodGet, "/metrics", "").Body), "\n")
	return slices.DeleteFunc(lines, func(line string) bool { return !strings.HasPrefix(line, prefix) })
}

func (s *simulation) metric(series string) float64 {
	lines := s.metrics(series + " ")
	if len(lines) != 1 {
		s.t.Fatalf("no metric %s", series)
	}
	value, err := strconv.ParseFloat(lines[0][len(series)+1:], 64)
	if err != nil {
		s.t.Fatal(err)
	}
	return value
}

func (s *simulation) findings() string {
	lines := strings.Split(s.Log(), "\n")
	return strings.Join(slices.DeleteFunc(lines, func(line string) bool { return !strings.Contains(line, `"verdict"`) }), "\n")
}
