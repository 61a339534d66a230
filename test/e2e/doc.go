// Package e2e tests the built binary as separate processes, on loopback. Tests
// that need a real outside service run only when an environment variable names it.
package e2e
