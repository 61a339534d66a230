package realnode

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/postgrestest"
	"graphgateway/internal/testkit/proctest"
)

// Node is a graph-node with a database of its own.
type Node struct {
	URL       string // the base of subgraphs/id/Qm…, without a trailing slash
	StatusURL string // the whole endpoint of the status API
	Database  *Link

	stack                         *Stack
	database                      string
	env                           []string
	query, status, admin, metrics int // ports
	process                       *proctest.Process
}

// Status is what a node's status API says of a deployment. Blocks that it lacks are 0.
type Status struct {
	Health           string
	Paused           bool
	Earliest, Latest uint64
	Hash             string // of Latest, with its 0x
}

// Node starts a graph-node and deploys variants to it. It does not wait for them to sync.
func (s *Stack) Node(variants ...Variant) *Node {
	t := s.t
	t.Helper()
	n := &Node{
		stack: s, env: s.NodeEnv, database: s.postgres.CreateDatabase(), Database: startLink(t, s.postgres.Port()),
		query: porttest.Reserve(t), status: porttest.Reserve(t), admin: porttest.Reserve(t), metrics: porttest.Reserve(t),
	}
	n.URL, n.StatusURL = "http://"+loopback(n.query), "http://"+loopback(n.status)+"/graphql"
	n.Start()
	for _, variant := range variants {
		n.Deploy(variant)
	}
	return n
}

// Start runs the node again after Kill, and returns once its ports are open.
func (n *Node) Start() {
	s := n.stack
	s.t.Helper()
	c := proctest.Command(os.Getenv(EnvGraphNode),
		"--postgres-url", postgrestest.URL(n.Database.number(), n.database),
		"--ethereum-rpc", "devnet:archive:"+s.Chain.anvil.URL, "--ipfs", s.ipfs.url, "--arweave", s.ipfs.url,
		"--http-port", strconv.Itoa(n.query), "--index-node-port", strconv.Itoa(n.status),
		"--admin-port", strconv.Itoa(n.admin), "--metrics-port", strconv.Itoa(n.metrics))
	// Only indexing is tuned. Queries meet graph-node's defaults.
	c.Env = append(c.Env,
		"ETHEREUM_POLLING_INTERVAL=250",
		"GRAPH_CHAIN_HEAD_WATCHER_TIMEOUT=1", // else a block after a pause can wait 30 s
		"ETHEREUM_REORG_THRESHOLD=10",        // pruning must keep more than this
		"GRAPH_MIN_HISTORY_BLOCKS=11",
		"GRAPH_STORE_WRITE_BATCH_SIZE=0", // progress shows block by block
		"GRAPH_DISABLE_FAIL_FAST=true",   // a non-fatal error does not end a sync
		"GRAPH_SUBGRAPH_ERROR_RETRY_CEIL_SECS=10",
		"GRAPH_IPFS_REQUEST_TIMEOUT=60", // a debug build would allow 1 s
	)
	c.Env = append(c.Env, n.env...)
	n.process = proctest.Start(s.t, c, os.Kill)
	awaitPorts(s.t, n.process, n.query, n.status, n.admin)
}

// Kill ends the node abruptly.
func (n *Node) Kill() { n.process.Kill() }

// Deploy makes the node index a variant.
func (n *Node) Deploy(variant Variant) {
	n.stack.t.Helper()
	n.call("subgraph_create", map[string]any{"name": variant})
	n.call("subgraph_deploy", map[string]any{"name": variant, "ipfs_hash": n.stack.Deployment(variant)})
}

// Redeploy runs `graph deploy`, to make a variant the new version of another's name.
func (n *Node) Redeploy(name, variant Variant) {
	t := n.stack.t
	t.Helper()
	deploy := proctest.Command(filepath.Join(modules(), ".bin", "graph"), "deploy", string(name), "--version-label", string(variant),
		"--node", "http://"+loopback(n.admin), "--ipfs", n.stack.ipfs.url, "--ipfs-hash", n.stack.Deployment(variant).String())
	deploy.Dir = t.TempDir()
	deploy.Env = append(deploy.Env, "HOME="+deploy.Dir, "GRAPH_SKIP_NEW_VERSION_CHECK=true")
	if output, err := deploy.CombinedOutput(); err != nil {
		t.Fatalf("graph deploy: %v\n%s", err, output)
	}
}

// Pause stops the indexing of a variant. The node still answers for it.
func (n *Node) Pause(variant Variant) {
	n.stack.t.Helper()
	n.call("subgraph_pause", map[string]any{"deployment": n.stack.Deployment(variant)})
}

// Resume undoes Pause.
func (n *Node) Resume(variant Variant) {
	n.stack.t.Helper()
	n.call("subgraph_resume", map[string]any{"deployment": n.stack.Deployment(variant)})
}

// Heal removes the cause of Passing's error.
func (n *Node) Heal() {
	n.stack.t.Helper()
	n.stack.postgres.Psql(n.database, "-c", "insert into public.ens_names (hash, name) values ('0x01', 'one')")
}

func (n *Node) call(method string, params map[string]any) {
	n.stack.t.Helper()
	if err := call("http://"+loopback(n.admin), method, params, nil); err != nil {
		n.stack.t.Fatal(err)
	}
}

// QueryURL returns where the node answers for a variant.
func (n *Node) QueryURL(variant Variant) string {
	return n.URL + "/subgraphs/id/" + n.stack.Deployment(variant).String()
}

// Query sends a query text straight to the node.
func (n *Node) Query(variant Variant, query string) (Reply, error) {
	return postQuery(n.QueryURL(variant), query)
}

// Status asks the status API about a variant.
func (n *Node) Status(variant Variant) (Status, error) {
	reply, err := postQuery(n.StatusURL, fmt.Sprintf(`{ indexingStatuses(subgraphs: ["%s"]) {
		health paused chains { earliestBlock { number } latestBlock { number hash } } } }`, n.stack.Deployment(variant)))
	if err != nil {
		return Status{}, err
	}
	type block struct {
		Number uint64 `json:",string"`
		Hash   string
	}
	var body struct {
		Data struct {
			IndexingStatuses []struct {
				Health string
				Paused bool
				Chains [1]struct{ EarliestBlock, LatestBlock block }
			}
		}
	}
	if json.Unmarshal(reply.Body, &body) != nil || len(body.Data.IndexingStatuses) != 1 {
		return Status{}, fmt.Errorf("no status of %s: %s", variant, reply.Body)
	}
	found := body.Data.IndexingStatuses[0]
	earliest, latest := found.Chains[0].EarliestBlock, found.Chains[0].LatestBlock
	return Status{found.Health, found.Paused, earliest.Number, latest.Number, "0x" + latest.Hash}, nil
}

// Await returns a variant's status once it meets a condition.
func (n *Node) Await(variant Variant, met func(Status) bool) (status Status) {
	n.stack.t.Helper()
	await(n.stack.t, n.process, func() (err error) {
		if status, err = n.Status(variant); err == nil && !met(status) {
			return fmt.Errorf("%s is still %+v", variant, status)
		}
		return err
	})
	return status
}

// AwaitHead returns once the variants have reached the chain's present head, on its fork.
func (n *Node) AwaitHead(variants ...Variant) {
	n.stack.t.Helper()
	chain := n.stack.Chain
	head := chain.Head()
	for _, variant := range variants {
		n.Await(variant, func(s Status) bool { return s.Latest >= head && s.Hash == chain.Hash(s.Latest) })
	}
}

// AwaitFailure returns once a variant's health is failed.
func (n *Node) AwaitFailure(variant Variant) {
	n.stack.t.Helper()
	n.Await(variant, func(s Status) bool { return s.Health == "failed" })
}
