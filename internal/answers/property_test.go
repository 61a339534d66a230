package answers_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

// truths are the answers that each indexer would have given, and when.
type truths map[truth][]time.Time

type truth struct{ query, indexer, body string }

func TestNoReusedAnswerIsOlderThanItSays(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			specs := three()
			specs[1].Lag = time.Duration(seed) * time.Second
			edit := func(s gatewaytest.Settings) { s["cache"] = object{"final_after_seconds": 30, "latest_seconds": 1.5} }
			cachedOn(t, devnet.Options{Indexers: specs, BlockTime: 2 * time.Second}, edit, func(t *testing.T, g *gatewaytest.Gateway) {
				runWorld(t, g, rand.New(rand.NewPCG(seed, 17)))
			})
		})
	}
}

// runWorld takes steps of half a second. The chain changes only between them, so asking
// each indexer once in a step finds all that could have been answered in it.
func runWorld(t *testing.T, g *gatewaytest.Gateway, random *rand.Rand) {
	const step = 500 * time.Millisecond
	// A swap's amount depends on its fork.
	const swaps = "{ swaps(first: 2, orderBy: timestamp, orderDirection: desc%s) { id amountUSD } }"
	queries := []string{devnet.Query, fmt.Sprintf(swaps, ""), pinnedTo(g.Net.Head().Number - 100), ""}
	seen, reused, overtaken := truths{}, 0, 0
	for i := range 100 {
		if i%20 == 0 { // a block that reorgs can still reach
			queries[3] = fmt.Sprintf(swaps, fmt.Sprintf(", block: {number: %d}", g.Net.Head().Number-4))
		}
		began := time.Now()
		if random.IntN(6) == 0 {
			depth := 2 + random.IntN(8)
			g.Net.Reorg(depth)
			g.Net.Mine(depth - 1 - random.IntN(2)) // the new fork may be shorter
		}
		now := askEach(t, g, queries)
		for _, answer := range now {
			seen[answer] = append(seen[answer], began)
		}
		var clients sync.WaitGroup
		var mu sync.Mutex
		for range 6 {
			query, w := queries[random.IntN(len(queries))], randomWishes(g, random)
			clients.Go(func() {
				reply := g.Query(t, query, w.headers()...)
				status := reply.Header.Get("graph-cache")
				if status == "miss" || reply.Failure() != nil {
					return
				}
				mu.Lock()
				defer mu.Unlock()
				answer, age := truth{query, reply.Header.Get("graph-indexer"), string(reply.Body)}, 0
				if reused++; status == "hit" {
					age = figure(t, reply, "age")
				}
				if !slices.Contains(now, answer) {
					overtaken++
				}
				// Age is rounded down, and what has been overtaken must be a young answer.
				times := seen[answer]
				if len(times) == 0 || began.Sub(times[len(times)-1]) > min(time.Duration(age+1)*time.Second, 2*time.Second) ||
					answer.indexer == w.excluded.String() || age > w.maxAge || figure(t, reply, "graph-seconds-behind") > w.maxBehind {
					t.Errorf("%s with %+v got %v %s, last true at %v", query, w, reply.Header, reply.Body, times)
				}
			})
		}
		clients.Wait()
		time.Sleep(time.Until(began.Add(step)))
	}
	if reused < 100 || overtaken == 0 {
		t.Errorf("%d answers were reused and %d overtaken, which shows little", reused, overtaken)
	}
}

func askEach(t *testing.T, g *gatewaytest.Gateway, queries []string) []truth {
	indexers := g.Net.Indexers()
	answers := make([]truth, len(queries)*len(indexers))
	// Straight from the nodes, so that the gateway learns nothing from it.
	var clients sync.WaitGroup
	for i := range answers {
		query, indexer := queries[i/len(indexers)], indexers[i%len(indexers)]
		clients.Go(func() {
			reply := gatewaytest.Direct(indexer).Post(t, "/graph-node/subgraphs/id/"+g.Net.Deployment().String(), query)
			answers[i] = truth{query, indexer.ID().String(), string(reply.Body)}
		})
	}
	clients.Wait()
	return answers
}

type wishes struct {
	excluded          graph.IndexerID
	maxAge, maxBehind int
}

func randomWishes(g *gatewaytest.Gateway, random *rand.Rand) wishes {
	w := wishes{maxAge: 1000, maxBehind: 1000}
	switch random.IntN(8) {
	case 0:
		w.excluded = g.Net.Indexers()[random.IntN(3)].ID()
	case 1:
		w.maxAge = random.IntN(3)
	case 2:
		w.maxBehind = random.IntN(5)
	}
	return w
}

func (w wishes) headers() []string {
	headers := []string{"Cache-Control", fmt.Sprint("max-age=", w.maxAge), "graph-max-seconds-behind", fmt.Sprint(w.maxBehind)}
	if w.excluded != (graph.IndexerID{}) {
		headers = append(headers, "graph-exclude-indexers", w.excluded.String())
	}
	return headers
}
