// Package discovery keeps a picture of who can serve which deployment: it reads
// the network subgraph from trusted indexers, probes every indexer, applies the
// blocklists and publishes the result as a Snapshot. Own indexers and partners join
// it with what they hold. It also follows the price of GRT.
//
// Invariants:
//   - A Snapshot and all that it points to never change. Reading takes no lock.
//   - Each indexer is probed by its own goroutine, and what it says changes only
//     its own pairs, so no indexer can delay or misprice another.
//   - Whatever an indexer sends costs bounded time and memory.
//   - A source that fails leaves its last good answer in place.
package discovery
