//go:build linux

package main

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"math/rand/v2"
	"net/http"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
)

const (
	queryLimit = 70 * time.Second // past any gateway's own
	staleAfter = 2 * time.Minute
	// inspected is the most of an answer that is parsed, to spare the load's CPU.
	inspected = 8 << 10
	// maxOutstanding bounds the load. A query that finds no room counts as failed.
	maxOutstanding = 4000
)

var requestBody = []byte(`{"query":` + strconv.Quote(devnet.Query) + `}`)

// target is where queries go.
type target struct {
	base, token string
	direct      bool // an indexer, which takes deployment ids and answers in an envelope
}

type reply struct {
	failed, stale bool
	latency       time.Duration
}

func newClient() *http.Client {
	return &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: maxOutstanding, DisableCompression: true}, Timeout: queryLimit}
}

func (t target) ask(ctx context.Context, client *http.Client, network *devnet.Network, subgraph graph.SubgraphID) reply {
	url := t.base + subgraph.String()
	if t.direct {
		url = t.base + network.Deployment().String()
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(requestBody))
	if err != nil {
		return reply{failed: true}
	}
	request.Header.Set("Authorization", "Bearer "+t.token)
	request.Header.Set("Content-Type", "application/json")
	began := time.Now()
	response, err := client.Do(request)
	if err != nil {
		return reply{failed: true, latency: time.Since(began)}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, inspected))
	rest, restErr := io.Copy(io.Discard, response.Body)
	r := reply{failed: err != nil || restErr != nil || response.StatusCode != http.StatusOK, latency: time.Since(began)}
	switch {
	case r.failed || t.direct:
	case rest > 0:
		r.failed = response.Header.Get("graph-attestation") == ""
	default:
		answer, err := devnet.Inspect(body)
		r.failed = err != nil || answer.Tampered
		r.stale = !r.failed && time.Since(network.Block(answer.Block).Time) > staleAfter
	}
	return r
}

// workload is queries at a fixed rate, sent whether or not the earlier ones have
// been answered.
type workload struct {
	rate             int
	warmUp, duration time.Duration
	thenIdle         time.Duration      // watched afterwards, before one scrape of the metrics
	subgraphs        []graph.SubgraphID // drawn from with a fixed seed; empty for the network's own
}

// result is one run of one contender. CPU is in microseconds a query.
type result struct {
	cpu, quietCPU          float64 // the mean, and that of the median second
	p50, p99               float64 // milliseconds
	failed, stale          float64 // queries
	requests, fees         float64 // a query: receipts that indexers saw, and their µGRT
	peakMB, startupSeconds float64
	stolen                 float64 // the share of the machine's CPU time that a hypervisor took
	startupCPU             float64 // seconds
	anonymousMB            float64 // without the binary's own pages; the most of any second

	// With workload.thenIdle:
	netCPU         float64 // quietCPU less that of the median idle second
	refreshSeconds float64
	scrapedMB      float64 // peakMB after the scrape
}

func (r *running) measure(ctx context.Context, client *http.Client, network *devnet.Network, w workload) result {
	if len(w.subgraphs) == 0 {
		w.subgraphs = []graph.SubgraphID{network.Subgraph()}
	}
	replies := make([]reply, int(w.duration.Seconds()*float64(w.rate)))
	random, room := rand.New(rand.NewPCG(1, uint64(len(replies)))), make(chan struct{}, maxOutstanding)
	receiptsBefore, feesBefore := network.Totals()
	cpu, began := []time.Duration{r.cpuTime()}, time.Now()
	stolen := stolenTime()
	var anonymous float64
	var clients sync.WaitGroup
	for i := 0; i < len(replies) && ctx.Err() == nil; i++ {
		time.Sleep(time.Until(began.Add(time.Duration(i) * time.Second / time.Duration(w.rate))))
		if i > 0 && i%w.rate == 0 {
			cpu, anonymous = append(cpu, r.cpuTime()), max(anonymous, r.megabytes("RssAnon"))
		}
		subgraph := w.subgraphs[random.IntN(len(w.subgraphs))]
		select {
		case room <- struct{}{}:
			clients.Go(func() {
				replies[i] = r.ask(ctx, client, network, subgraph)
				<-room
			})
		default:
			replies[i] = reply{failed: true, latency: queryLimit}
		}
	}
	clients.Wait()
	time.Sleep(200 * time.Millisecond) // for the last queries' slower attempts
	cpu = append(cpu, r.cpuTime())
	receipts, fees := network.Totals()

	out, count := summarize(replies), float64(len(replies))
	out.requests, out.fees = float64(receipts-receiptsBefore)/count, fees.Sub(feesBefore).GRT()*1e6/count
	out.peakMB, out.startupSeconds = r.megabytes("VmHWM"), r.startup.Seconds()
	out.stolen = float64(stolenTime()-stolen) / float64(time.Since(began)) / float64(runtime.NumCPU())
	out.startupCPU = r.startupCPU.Seconds()
	out.anonymousMB = max(anonymous, r.megabytes("RssAnon"))
	out.cpu = float64((cpu[len(cpu)-1] - cpu[0]).Microseconds()) / count
	var seconds []float64
	for i := range cpu[1:] {
		seconds = append(seconds, float64((cpu[i+1]-cpu[i]).Microseconds())/float64(w.rate))
	}
	out.quietCPU = median(seconds)
	return out
}

func summarize(replies []reply) result {
	var out result
	latencies := make([]float64, len(replies))
	for i, r := range replies {
		latencies[i] = float64(r.latency) / float64(time.Millisecond)
		if r.failed {
			out.failed++
		}
		if r.stale {
			out.stale++
		}
	}
	slices.Sort(latencies)
	out.p50, out.p99 = latencies[len(latencies)/2], latencies[len(latencies)*99/100]
	return out
}

// idleCPU returns the microseconds of CPU in the median second without load.
func (r *running) idleCPU(ctx context.Context, duration time.Duration) float64 {
	var seconds []float64
	for range duration / time.Second {
		before := r.cpuTime()
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
		seconds = append(seconds, float64((r.cpuTime() - before).Microseconds()))
	}
	return median(seconds)
}

// trial starts a contender, warms it up and measures it. during, if not nil,
// runs beside the measured load.
func (b *bench) trial(ctx context.Context, c contender, network *devnet.Network, w workload, during func()) (result, error) {
	r, err := b.start(ctx, c, network)
	if err != nil {
		return result{}, err
	}
	defer r.stop()
	client := newClient()
	defer client.CloseIdleConnections()
	r.measure(ctx, client, network, workload{rate: w.rate, duration: cmp.Or(w.warmUp, 2*time.Second), subgraphs: w.subgraphs})
	var beside sync.WaitGroup
	if during != nil {
		beside.Go(during)
	}
	measured := r.measure(ctx, client, network, w)
	beside.Wait()
	if w.thenIdle > 0 {
		measured.netCPU = measured.quietCPU - r.idleCPU(ctx, w.thenIdle)/float64(w.rate)
		measured.refreshSeconds = r.scrape(client)
		measured.scrapedMB = r.megabytes("VmHWM")
	}
	return measured, ctx.Err()
}
