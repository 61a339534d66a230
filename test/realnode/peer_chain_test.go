package realnode

import (
	"context"
	"fmt"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common/hexutil"

	"graphgateway/internal/testkit/anviltest"
)

const (
	// FirstHead is the head of a new chain. It is about a minute old, and the
	// blocks before it are 12 seconds apart.
	FirstHead = 1020
	// BlockTime is the pace of a running chain.
	BlockTime = time.Second

	historySpacing = 12
)

// Chain is an anvil, whose new blocks are empty and bear the present time.
type Chain struct {
	t     testing.TB
	anvil *anviltest.Anvil
	forks int
	idle  func()
	mu    sync.Mutex // held while mining
}

func anvilPath() string {
	return filepath.Join(modules(), "@foundry-rs", "anvil-"+runtime.GOOS+"-"+runtime.GOARCH, "bin", "anvil")
}

func startChain(t testing.TB) *Chain {
	t.Helper()
	genesis := time.Now().Unix() - FirstHead*historySpacing - 60
	c := &Chain{t: t, anvil: anviltest.Start(t, anvilPath(), "--timestamp", fmt.Sprint(genesis)), idle: func() {}}
	t.Cleanup(c.Idle)
	c.call(nil, "anvil_setBlockTimestampInterval", historySpacing)
	c.call(nil, "anvil_mine", FirstHead)
	c.call(nil, "anvil_removeBlockTimestampInterval")
	return c
}

func (c *Chain) call(result any, method string, params ...any) {
	c.t.Helper()
	c.anvil.Call(c.t, result, method, params...)
}

// Head returns the number of the newest block.
func (c *Chain) Head() uint64 {
	var number hexutil.Uint64
	c.call(&number, "eth_blockNumber")
	return uint64(number)
}

// Hash returns the hash of a block on the present fork, with its 0x.
func (c *Chain) Hash(number uint64) string {
	var block struct{ Hash string }
	c.call(&block, "eth_getBlockByNumber", hexutil.Uint64(number), false)
	return block.Hash
}

// Mine adds blocks at once.
func (c *Chain) Mine(blocks int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.mine(blocks)
}

func (c *Chain) mine(blocks int) {
	for range blocks {
		c.call(nil, "evm_mine", time.Now().Unix())
	}
}

// Run mines a block now, and then one each BlockTime until Idle.
func (c *Chain) Run() {
	c.Idle()
	c.Mine(1)
	ctx, cancel := context.WithCancel(context.Background())
	var miner sync.WaitGroup
	miner.Go(func() {
		for ticks := time.Tick(BlockTime); ; c.Mine(1) {
			select {
			case <-ticks:
			case <-ctx.Done():
				return
			}
		}
	})
	c.idle = func() {
		cancel()
		miner.Wait()
	}
}

// Idle ends Run.
func (c *Chain) Idle() { c.idle() }

// Reorg replaces the newest blocks with a fork that is one block longer. It
// returns the fork's miner, who is the sender of its swaps.
func (c *Chain) Reorg(depth int) (miner string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forks++
	miner = fmt.Sprintf("0x%040x", c.forks)
	c.call(nil, "anvil_rollback", depth)
	c.call(nil, "anvil_setCoinbase", miner)
	c.mine(depth + 1)
	return miner
}
