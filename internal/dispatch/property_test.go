package dispatch_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

var worlds = flag.Int("worlds", 12, "random networks for TestPromisesHoldOnRandomNetworks")

// An indexer with one of these faults answers truly, though perhaps from an old block.
var answering = []devnet.Fault{
	devnet.FaultNone, devnet.FaultSlow, devnet.FaultSlowStatus, devnet.FaultNoStatus, devnet.FaultPassingError,
	devnet.FaultStale, devnet.FaultStaleAnswers, devnet.FaultStuckChain, devnet.FaultPaused,
}

// An indexer with one of these answers nothing, be it own or on the network.
var failing = []devnet.Fault{
	devnet.FaultHang, devnet.FaultFrozen, devnet.FaultDown, devnet.Fault5xx, devnet.FaultJunk, devnet.FaultBadRequest,
	devnet.FaultStoreError, devnet.FaultNoDatabase, devnet.FaultUnstarted,
}

// These are only for indexers on the network. At most one lies about its block.
var cheating = []devnet.Fault{devnet.FaultForged, devnet.FaultNoAttestation, devnet.FaultNoEscrow, devnet.FaultFalseHead}

// With one of these, its status still tells the true head.
var goodWitnesses = []devnet.Fault{
	devnet.FaultNone, devnet.FaultSlow, devnet.FaultPassingError, devnet.FaultStaleAnswers, devnet.FaultHang, devnet.Fault5xx,
	devnet.FaultJunk, devnet.FaultBadRequest, devnet.FaultStoreError, devnet.FaultForged, devnet.FaultNoAttestation, devnet.FaultNoEscrow,
}

// world is a random network and its gateway.
type world struct {
	*gatewaytest.Gateway
	t         *testing.T
	random    *rand.Rand
	options   devnet.Options
	own       []*devnet.Indexer
	path      string
	history   []string
	steady    bool // its chain never changes pace
	began     time.Time
	changedAt map[*devnet.Indexer]time.Time
	spoiled   map[*devnet.Indexer]bool // as a witness of the head
}

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// The promises: a query that some indexer would answer is answered; no answer is
// older than its label says by more than the evidence allows; and a client's bad
// queries change nothing for any other query.
func TestPromisesHoldOnRandomNetworks(t *testing.T) {
	for seed := range uint64(*worlds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, seed)
				for range 12 {
					w.disturb()
					for range 4 {
						// Only a refusal in the last two seconds may stand for a later query.
						time.Sleep(2*time.Second + time.Duration(w.random.IntN(3000))*time.Millisecond)
						if w.random.IntN(3) == 0 {
							w.makeMistakes()
						}
						if w.ask(); t.Failed() {
							t.Fatalf("%s\n%s", w.describe(), strings.Join(w.history[max(len(w.history)-20, 0):], "\n"))
						}
					}
				}
			})
		})
	}
}

func newWorld(t *testing.T, seed uint64) *world {
	random := rand.New(rand.NewPCG(seed, 13))
	w := &world{t: t, random: random, steady: seed%3 == 0, began: time.Now(), changedAt: map[*devnet.Indexer]time.Time{},
		spoiled: map[*devnet.Indexer]bool{}, options: devnet.Options{
			InMemory:  true,
			Indexers:  equals(1 + random.IntN(10)),
			ChainName: oneOf(random, "", "unheard-of", "mainnet"),
			BlockTime: oneOf(random, 250*time.Millisecond, 2*time.Second, 12*time.Second),
			Burst:     oneOf(random, 1, 1, 3),
		}}
	for i := range w.options.Indexers {
		spec := &w.options.Indexers[i]
		spec.NoTimestamps, spec.History = random.IntN(5) == 0, oneOf[uint64](random, 0, 0, 500)
		spec.Lag = oneOf(random, 0, 0, 0, 5*time.Second, 10*time.Minute)
	}
	network := gatewaytest.Network(t, w.options)
	indexers, fanout := network.Indexers(), oneOf(random, "parallel", "hedged")
	w.own = indexers[:min(len(indexers), oneOf(random, 0, 0, 1, 2, 10))]
	w.Gateway = launch(t, network, func(s gatewaytest.Settings) {
		if len(w.own) > 0 {
			setOwn(s, len(w.own) < len(indexers), []graph.DeploymentID{network.Deployment()}, w.own...)
		}
		s["fanout"], s["limits"] = fanout, map[string]int{"max_budgets_per_query": 10}
	})
	w.path = "/api/deployments/id/" + network.Deployment().String()
	w.note(fanout)
	return w
}

func (w *world) describe() string {
	text := fmt.Sprintf("chain %q, %v blocks, %d at once; %d own", w.options.ChainName, w.options.BlockTime, w.options.Burst, len(w.own))
	for i, spec := range w.options.Indexers {
		text += fmt.Sprintf("\n%d: %s, lag %v, history %d, no timestamps %v", i, w.Net.Indexers()[i].Fault(), spec.Lag, spec.History, spec.NoTimestamps)
	}
	return text
}

func (w *world) note(event ...any) {
	w.history = append(w.history, time.Now().Format("04:05 ")+fmt.Sprint(event...))
}

// disturb changes the chain and some indexers, and lets a random time pass.
func (w *world) disturb() {
	event := oneOf(w.random, "idle", "resume", "resume", "burst", "reorg", "", "", "")
	if w.steady {
		event = ""
	}
	switch event {
	case "idle", "resume":
		w.Net.SetIdle(event == "idle")
		w.note(event)
	case "burst":
		w.Net.Mine(oneOf(w.random, 3, 8, 100))
		w.note(event)
	case "reorg":
		w.Net.Reorg(1 + w.random.IntN(4))
		w.note(event)
	}
	for i, indexer := range w.Net.Indexers() {
		if w.random.IntN(3) > 0 {
			continue
		}
		fault := oneOf(w.random, oneOf(w.random, answering[:1], answering, failing, failing, cheating)...)
		if slices.Contains(cheating, fault) && slices.Contains(w.own, indexer) || fault == devnet.FaultFalseHead && i != 2 {
			fault = devnet.FaultNone
		}
		indexer.SetFault(fault)
		w.changedAt[indexer] = time.Now()
		w.spoiled[indexer] = w.spoiled[indexer] || !slices.Contains(goodWitnesses, fault) || slices.Contains(w.own, indexer) && fault != devnet.FaultNone
		w.note(i, " ", fault)
	}
	time.Sleep(oneOf(w.random, 0, 10*time.Second, time.Minute, 6*time.Minute))
}

func (w *world) answering() []*devnet.Indexer {
	return slices.DeleteFunc(w.Net.Indexers(), func(i *devnet.Indexer) bool { return !slices.Contains(answering, i.Fault()) })
}

// ask sends a query that some indexer can answer, if any can, and checks the reply.
func (w *world) ask() {
	able := w.answering()
	if len(able) == 0 {
		w.Post(w.t, w.path, devnet.Query)
		return
	}
	witness, deployment := oneOf(w.random, able...), w.Net.Deployment()
	latest := witness.Latest(deployment)
	query, headers, labelled := devnet.Query, []string(nil), true
	kind := w.random.IntN(5)
	// One round of refusals ends a search among indexers whose statuses agree with it,
	// so in a larger network an indexer that leaps ahead needs a probe to be found.
	if len(w.options.Indexers)+len(w.own) > 3 && time.Since(w.changedAt[witness]) < 75*time.Second {
		kind = -1
	}
	switch kind {
	case 0:
		query = atBlock("number_gte", latest.Number)
	case 1:
		query, labelled = atBlock("number", latest.Number-uint64(w.random.IntN(100))), false
	case 2:
		// The limit leaves room for a search that has to wait for time-outs.
		if !w.spec(witness).NoTimestamps {
			headers = []string{"graph-max-seconds-behind", strconv.Itoa(int(time.Since(latest.Time)/time.Second) + 70)}
		}
	}
	w.note(query, headers, " as ", witness.Name(), " can")
	sent := time.Now()
	reply := w.Post(w.t, w.path, query, headers...)
	if answer := reply.Answer(w.t); labelled && reply.Failure() == nil {
		w.checkAge(reply, answer.Block, sent)
	}
}

func (w *world) spec(indexer *devnet.Indexer) devnet.IndexerSpec {
	return w.options.Indexers[slices.Index(w.Net.Indexers(), indexer)]
}

// checkAge holds the label to the block's age, less the usual wait for a block.
// Without a timestamp, the evidence is the head and the pace that statuses show.
func (w *world) checkAge(reply gatewaytest.Reply, number uint64, sent time.Time) {
	indexer := w.Net.Indexers()[slices.IndexFunc(w.Net.Indexers(), func(i *devnet.Indexer) bool {
		return slices.Contains([]string{i.ID().String(), discovery.OwnIndexer{Name: i.Name()}.ID().String()}, reply.Header.Get("graph-indexer"))
	})]
	block := indexer.Latest(w.Net.Deployment()) // it may be on an old fork
	if block.Number != number || indexer.Fault() == devnet.FaultFalseHead {
		return
	}
	label, least := time.Duration(secondsBehind(w.t, reply))*time.Second, sent.Sub(block.Time)
	if w.spec(indexer).NoTimestamps {
		if least = least * 3 / 4; !w.steady || w.headWitnesses() < 2 || time.Since(w.began) < 3*time.Minute {
			return
		}
	} else if age := time.Since(block.Time); label > age {
		w.t.Errorf("%s is framed: its answer is %v old, and labelled %v", indexer.Name(), age, label)
	}
	if label < least-usualWaitAtMost {
		w.t.Errorf("an answer of %s is over %v old, and labelled %v", indexer.Name(), least, label)
	}
}

// headWitnesses counts the indexers that have always told the true head.
func (w *world) headWitnesses() (count int) {
	for _, indexer := range w.Net.Indexers() {
		if !w.spoiled[indexer] && (w.spec(indexer).Lag == 0 || !slices.Contains(w.own, indexer)) {
			count++
		}
	}
	return count
}

// usualWaitAtMost is two of the slowest blocks, the clock's skew, and an error in measuring the pace.
const usualWaitAtMost = 2*12*time.Second + 15*time.Second + 20*time.Second

// makeMistakes checks that no indexer that answers is the worse for a run of bad
// queries. The good query that follows at once checks the rest.
func (w *world) makeMistakes() {
	if slices.ContainsFunc(w.Net.Indexers(), func(i *devnet.Indexer) bool { return i.Fault() != devnet.FaultNone && w.slow(i) }) {
		return // the time that they took would change the statuses by itself
	}
	before := deploymentStatus(w.t, w.Gateway, w.Net.Deployment())
	kind := oneOf(w.random, "first", "nul", "unknown hash", "far ahead")
	w.note("mistakes: ", kind)
	for n := range 12 {
		w.Post(w.t, w.path, mistakes(n / 4)[kind])
	}
	time.Sleep(200 * time.Millisecond) // for the last attempts
	for i, pair := range deploymentStatus(w.t, w.Gateway, w.Net.Deployment()).Indexers {
		was := before.Indexers[i]
		well := slices.ContainsFunc(w.answering(), func(i *devnet.Indexer) bool {
			return pair.Indexer == i.ID() || pair.Indexer == discovery.OwnIndexer{Name: i.Name()}.ID()
		})
		if well && (pair.SuccessRate < was.SuccessRate-0.01 || pair.Unanswered > was.Unanswered || was.Status.Usable() && strings.HasPrefix(pair.Detail, "backing off")) {
			w.t.Errorf("mistakes changed %+v\ninto %+v", was, pair)
		}
	}
}

func (w *world) slow(indexer *devnet.Indexer) bool {
	return slices.Contains([]devnet.Fault{devnet.FaultSlow, devnet.FaultHang, devnet.FaultFrozen}, indexer.Fault())
}
