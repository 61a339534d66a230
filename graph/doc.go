// Package graph is the vocabulary of The Graph that every other package shares:
// ids, blocks, GRT amounts, signing keys and attestations.
//
// Ids and amounts are comparable values that parse from and print as the
// network's own spellings. Money is integer wei. The package does no I/O.
package graph
