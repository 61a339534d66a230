package escrow

import (
	"fmt"
	"sync/atomic"
	"time"
)

// oldestBlock is far beyond Arbitrum's longest wait for a block.
const oldestBlock = 10 * time.Minute

// Input is a source that can fall silent without failing. Its age is a metric, and
// one over MaxAge is a warning.
type Input struct {
	Name   string
	Age    func() time.Duration // called from any goroutine
	MaxAge time.Duration
}

// chainClock is the timestamp of the RPC node's latest block, or the start.
type chainClock struct{ unix atomic.Int64 }

func (c *chainClock) input(interval time.Duration) Input {
	c.unix.Store(time.Now().Unix())
	return Input{"chain", func() time.Duration { return time.Since(time.Unix(c.unix.Load(), 0)) }, oldestBlock + interval}
}

// staleInputs gives the limit rather than the age, so that a lasting warning is logged once.
func (m *Manager) staleInputs() (warnings []string) {
	for _, input := range m.inputs {
		if input.Age() > input.MaxAge {
			warnings = append(warnings, fmt.Sprintf("input %q is over %v old, so debts or balances may be out of date", input.Name, input.MaxAge))
		}
	}
	return warnings
}
