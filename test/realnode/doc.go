// Package realnode runs real graph-nodes for tests, with all that they need:
// PostgreSQL, anvil as the chain, a stand-in for IPFS, and the local network's
// subgraph as graph-cli builds it. Everything listens on loopback and stops with
// its test. Tests are skipped unless GATEWAY_TEST_GRAPH_NODE is set; docs/real-nodes.md
// says how to get the programs.
package realnode
