// Package auth decides who may query, how fast and for how much money.
//
// A [Service] holds the API keys of one source, and any stored ones, and gives each query a [Grant].
// Its invariants:
//
//   - Authenticate, Admit, Begin, Reserve and Settle do no I/O and take no lock
//     that all keys share. Sources, the spend file and Redis are served by Run.
//   - A failing source leaves the last good keys; a restriction that cannot be
//     read denies.
//   - Keys are held and named by their SHA-256 digest only, so none can reach a
//     log, an error, the spend file or Redis.
package auth
