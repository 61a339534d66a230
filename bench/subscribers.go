//go:build linux

package main

import (
	"context"
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"graphgateway/internal/devnet"
)

const (
	blockTime = time.Second
	// joining is how many subscribers connect at once, well within a listener's backlog.
	joining   = 1000
	joinLimit = time.Minute
	// spareFiles are for Kafka, the indexer and the logs.
	spareFiles = 200
)

// pushes is what one run of subscribers adds to a result.
type pushes struct {
	searches         float64 // a block
	due, missing     float64
	delay, mostDelay float64 // milliseconds from a block to its last push: the blocks' median, and their worst
	busy             float64 // the share of one CPU
	eachKB           float64 // the growth of resident memory, for one subscriber
}

// tally records the pushes of the blocks that are measured.
type tally struct {
	mu       sync.Mutex
	first    uint64
	delays   []float64 // by block, of its last push so far
	received int
}

func (t *tally) add(block uint64, delay time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if block >= t.first && block-t.first < uint64(len(t.delays)) {
		t.received++
		t.delays[block-t.first] = max(t.delays[block-t.first], delay.Seconds()*1000)
	}
}

func (b *bench) subscriptions(ctx context.Context) error {
	var files syscall.Rlimit // Go has raised it as far as it may, here and in the gateway
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return err
	}
	if need := uint64(b.subscribers + spareFiles); files.Cur < need {
		return fmt.Errorf("%d subscribers need %d open files, and the limit is %d: raise ulimit -n or lower -subscribers", b.subscribers, need, files.Cur)
	}
	// With one indexer, each receipt is one search.
	network, err := devnet.Start(devnet.Options{Indexers: threeIndexers()[:1], AnswerBytes: 1000, BlockTime: blockTime})
	if err != nil {
		return err
	}
	defer network.Close()
	settings := map[string]any{"limits": map[string]any{
		"max_subscriptions": b.subscribers, "max_subscriptions_per_key": b.subscribers,
		"subscription_interval_seconds": blockTime.Seconds() / 10, // or this limit alone would meet the goal
	}}
	protocols := map[string]protocol{"WebSocket": overWebSocket, "SSE": overEventStream}
	contenders := []contender{{name: "WebSocket", binary: b.ours.binary, settings: settings}, {name: "SSE", binary: b.ours.binary, settings: settings}}
	all, err := b.alternate(contenders, func(c contender) (result, error) { return b.listen(ctx, c, network, protocols[c.name]) })
	if err != nil {
		return err
	}
	for _, c := range contenders {
		b.table.subscriptions(fmt.Sprintf("%d subscribers, %s: ", b.subscribers, c.name), all[c.name])
	}
	return nil
}

// listen starts a contender, subscribes to it, and measures the blocks of one window.
func (b *bench) listen(ctx context.Context, c contender, network *devnet.Network, subscribe protocol) (result, error) {
	r, err := b.start(ctx, c, network)
	if err != nil {
		return result{}, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	var subscribers sync.WaitGroup
	defer subscribers.Wait()
	defer fail(nil)
	defer r.stop() // first, or each client's port would be held in TIME_WAIT

	var counted tally
	idleMB, client := r.megabytes("VmRSS"), &http.Client{Transport: &http.Transport{DisableCompression: true}}
	url, header := r.base+network.Subgraph().String(), http.Header{"Authorization": {"Bearer " + r.token}}
	room := make(chan struct{}, joining)
	enter := func() {
		select {
		case room <- struct{}{}:
		case <-ctx.Done():
		}
	}
	late := time.AfterFunc(joinLimit, func() { fail(fmt.Errorf("not every subscriber had an answer within %v", joinLimit)) })
	for i := 0; i < b.subscribers && ctx.Err() == nil; i++ {
		enter()
		subscribers.Go(func() {
			var newest uint64
			fail(fmt.Errorf("subscriber %d: %w", i, subscribe(ctx, client, url, header, func(message []byte) error {
				block, err := blockOf(message)
				switch {
				case err != nil:
					return err
				case block <= newest:
					return fmt.Errorf("block %d was pushed after block %d", block, newest)
				case newest == 0 && ctx.Err() == nil:
					<-room
				}
				newest = block
				counted.add(block, time.Since(network.Block(block).Time))
				return nil
			})))
		})
	}
	for range joining { // the room empties once all have an answer
		enter()
	}
	late.Stop()
	measured := r.measureBlocks(ctx, network, &counted, int(b.window/blockTime), b.subscribers)
	measured.eachKB = (measured.peakMB - idleMB) * 1024 / float64(b.subscribers)
	return measured, context.Cause(ctx)
}

func (r *running) measureBlocks(ctx context.Context, network *devnet.Network, counted *tally, blocks, subscribers int) result {
	await := func(block uint64) {
		select {
		case <-time.After(time.Until(network.Block(block).Time)):
		case <-ctx.Done():
		}
	}
	first := network.Head().Number + 2 // one whole block passes unmeasured
	end := first + uint64(blocks)
	counted.mu.Lock()
	counted.first, counted.delays = first, make([]float64, blocks)
	counted.mu.Unlock()

	await(first)
	receiptsBefore, _ := network.Totals()
	cpu, stolen, began := r.cpuTime(), stolenTime(), time.Now()
	await(end)
	receipts, _ := network.Totals()
	cpu, stolen, elapsed := r.cpuTime()-cpu, stolenTime()-stolen, time.Since(began)
	await(end + 1) // a push that is later than this counts as missing

	counted.mu.Lock()
	defer counted.mu.Unlock()
	out := result{peakMB: r.megabytes("VmHWM"), stolen: float64(stolen) / float64(elapsed) / float64(runtime.NumCPU())}
	out.due = float64(blocks * subscribers)
	out.missing, out.searches = out.due-float64(counted.received), float64(receipts-receiptsBefore)/float64(blocks)
	out.requests, out.cpu = float64(receipts-receiptsBefore)/out.due, float64(cpu.Microseconds())/float64(counted.received)
	out.delay, out.mostDelay, out.busy = median(counted.delays), slices.Max(counted.delays), float64(cpu)/float64(elapsed)
	return out
}

func (t *table) subscriptions(prefix string, runs []result) {
	all := results{"gateway": runs}
	t.bound(prefix+"searches a block", runs, func(r result) float64 { return r.searches }, 1)
	t.bound(fmt.Sprintf("%spushes missing, of %.0f due", prefix, runs[0].due), runs, func(r result) float64 { return r.missing }, 0)
	t.compare(prefix+"block to last push, ms", all, func(r result) float64 { return r.delay })
	t.compare(prefix+"the same, worst block", all, func(r result) float64 { return r.mostDelay })
	t.compare(prefix+"CPU, % of one", all, func(r result) float64 { return 100 * r.busy })
	t.compare(prefix+"CPU per push, µs", all, cpuOf)
	t.compare(prefix+"peak memory, MB", all, func(r result) float64 { return r.peakMB })
	t.compare(prefix+"its growth per subscriber, KB", all, func(r result) float64 { return r.eachKB })
}
