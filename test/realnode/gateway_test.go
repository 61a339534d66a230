package realnode

import (
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"strconv"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
)

const (
	// newestSwap shows from which block and fork an answer comes.
	newestSwap = `{ swaps(first: 1, orderBy: blockNumber, orderDirection: desc) { blockNumber timestamp sender } }`

	maxBehind = "graph-max-seconds-behind"
	exclude   = "graph-exclude-indexers"
)

// tooMany returns a client's mistake that graph-node does not attest. Each i gives
// another, since the gateway need not ask again about one that it has seen.
func tooMany(i int) string { return fmt.Sprintf(`{ tokens(first: %d) { id } }`, 2000+i) }

// nulByte is like tooMany, but its error reads like a fault of graph-node's store.
func nulByte(i int) string { return fmt.Sprintf(`{ tokens(where: {symbol: "%d\u0000"}) { id } }`, i) }

// gateway stands in front of a stack's nodes. Its intervals and time-outs are the defaults.
type gateway struct {
	*gatewaytest.Gateway
	stack *Stack
}

type settings = gatewaytest.Settings

// startGateway runs a gateway with the local network's key and the given settings alone.
func startGateway(t *testing.T, s *Stack, given settings) gateway {
	t.Helper()
	g := gatewaytest.Launch(t, gatewaytest.Network(t, devnet.Options{}), false, func(config settings) {
		clear(config)
		maps.Copy(config, withBasics(t, given))
	})
	g.AwaitReady(t)
	return gateway{g, s}
}

func withBasics(t *testing.T, given settings) settings {
	all := settings{
		"api_keys": []settings{{"key": devnet.APIKey}}, "data_dir": t.TempDir(),
		"host_api": "127.0.0.1", "host_metrics": "127.0.0.1", "port_api": 0, "port_metrics": 0,
	}
	maps.Copy(all, given)
	return all
}

// own returns the settings that make nodes own indexers of variants.
func own(nodes []*Node, variants ...Variant) settings {
	var entries []settings
	for _, node := range nodes {
		var deployments []graph.DeploymentID
		for _, variant := range variants {
			deployments = append(deployments, node.stack.Deployment(variant))
		}
		entries = append(entries, settings{"name": node.database, "url": node.URL, "deployments": deployments})
	}
	return settings{"own_indexers": entries}
}

// address is that of the node as an own indexer.
func (n *Node) address() string {
	hash := graph.Keccak256([]byte("own:" + n.database))
	return graph.Address(hash[12:]).String()
}

func (g gateway) path(variant Variant) string {
	return "/api/deployments/id/" + g.stack.Deployment(variant).String()
}

func (g gateway) ask(t *testing.T, variant Variant, query string, headers ...string) gatewaytest.Reply {
	t.Helper()
	return g.Post(t, g.path(variant), query, headers...)
}

// swap is the answer to newestSwap.
type swap struct {
	BlockNumber uint64 `json:",string"`
	Timestamp   int64  `json:",string"`
	Sender      string
}

func (s swap) age() time.Duration { return time.Since(time.Unix(s.Timestamp, 0)) }

func readSwap(body []byte) (swap, error) {
	var answer struct {
		Data   struct{ Swaps []swap }
		Errors []any
	}
	if json.Unmarshal(body, &answer) != nil || len(answer.Data.Swaps) != 1 || answer.Errors != nil {
		return swap{}, fmt.Errorf("want a swap, got %s", body)
	}
	return answer.Data.Swaps[0], nil
}

func wantSwap(t *testing.T, reply gatewaytest.Reply) swap {
	t.Helper()
	found, err := readSwap(reply.Body)
	if err != nil {
		t.Fatal(err)
	}
	return found
}

// serves is a condition for Eventually: the gateway answers newestSwap.
func (g gateway) serves(t *testing.T, headers ...string) func() error {
	return func() error {
		_, err := readSwap(g.ask(t, Healthy, newestSwap, headers...).Body)
		return err
	}
}

// awaitAnswer returns once the node itself answers newestSwap.
func (n *Node) awaitAnswer(t *testing.T) {
	t.Helper()
	Eventually(t, patience, func() error {
		reply, err := n.Query(Healthy, newestSwap)
		if err == nil {
			_, err = readSwap(reply.Body)
		}
		return err
	})
}

func secondsBehind(t *testing.T, reply gatewaytest.Reply) time.Duration {
	t.Helper()
	seconds, err := strconv.Atoi(reply.Header.Get("graph-seconds-behind"))
	if err != nil {
		t.Fatalf("graph-seconds-behind: %v", err)
	}
	return time.Duration(seconds) * time.Second
}

// wantAsNode checks that a client gets what the node itself says. It compares
// values, since graph-node orders the keys of an error's location at random.
func (g gateway) wantAsNode(t *testing.T, node *Node, variant Variant, query string) gatewaytest.Reply {
	t.Helper()
	direct, err := node.Query(variant, query)
	if err != nil {
		t.Fatal(err)
	}
	reply := g.ask(t, variant, query)
	var got, want any
	if json.Unmarshal(reply.Body, &got) != nil || json.Unmarshal(direct.Body, &want) != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%s\n got %s\nwant %s", query, reply.Body, direct.Body)
	}
	return reply
}

// during repeats a client's action five times a second, for as long as a condition is to last.
func during(span time.Duration, action func()) {
	for end, ticks := time.Now().Add(span), time.Tick(200*time.Millisecond); time.Now().Before(end); <-ticks {
		action()
	}
}
