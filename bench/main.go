//go:build linux

// Command bench compares gateway binaries on one local network, config and seeded
// load, and prints a Markdown table. docs/performance.md explains the method.
//
// It touches only loopback, every run is bounded in time, and it stops each
// process that it starts. It needs Linux, taskset and two CPUs.
package main

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

type bench struct {
	ours, peer  contender        // peer.binary may be empty
	certificate *tls.Certificate // of the indexers that are behind TLS
	dir         string
	cpus        string // for the gateways, as taskset spells them
	runs        int
	rate        int
	subscribers int
	window      time.Duration
	table       table
}

type suite struct {
	name string
	run  func(*bench, context.Context) error
}

var suites = []suite{
	{"small", (*bench).smallAnswers},
	{"large", (*bench).largeAnswers},
	{"topology", (*bench).topology},
	{"tenfold", (*bench).tenfold},
	{"overload", (*bench).overload},
	{"burst", (*bench).slowBurst},
	{"faults", (*bench).faults},
	{"hedged", (*bench).hedging},
	{"cache", (*bench).caching},
	{"subscribers", (*bench).subscriptions},
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	err := run(ctx)
	if stop(); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	b := &bench{ours: contender{name: "gateway"}.with("store", "embedded"), peer: contender{name: "peer"}}
	flag.StringVar(&b.ours.binary, "gateway", "", "the gateway to measure (default: build ./cmd/gateway)")
	flag.StringVar(&b.peer.binary, "peer", "", "another gateway to compare it with")
	flag.IntVar(&b.runs, "runs", 3, "turns of each binary; figures are medians")
	flag.IntVar(&b.rate, "rate", 800, "queries a second with small answers")
	flag.IntVar(&b.subscribers, "subscribers", 10_000, "subscribers to one query")
	flag.DurationVar(&b.window, "window", 8*time.Second, "how long each CPU and latency run is measured")
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	only := flag.String("only", strings.Join(names, ","), "suites to run")
	flag.Parse()
	chosen := strings.Split(*only, ",")
	for _, name := range chosen {
		if !slices.Contains(names, name) {
			return fmt.Errorf("-only: there is no suite %q", name)
		}
	}
	if b.runs < 1 || b.subscribers < 1 || b.rate < 4 || b.window < time.Second {
		return errors.New("want -runs and -subscribers of at least 1, -rate of at least 4 and -window of at least 1s")
	}
	var err error
	if b.dir, err = os.MkdirTemp("", "gateway-bench-"); err != nil {
		return err
	}
	defer os.RemoveAll(b.dir)
	if err := b.prepare(ctx); err != nil {
		return err
	}
	// Frequent collections in the load and the indexers would be most of everyone's p99.
	ballast := make([]byte, 256<<20)
	defer runtime.KeepAlive(ballast)
	defer b.table.print(os.Stdout)
	for _, s := range suites {
		if slices.Contains(chosen, s.name) {
			if err := s.run(b, ctx); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	return nil
}

func (b *bench) prepare(ctx context.Context) (err error) {
	if b.ours.binary == "" {
		b.ours.binary = filepath.Join(b.dir, "gateway")
		if out, err := exec.CommandContext(ctx, "go", "build", "-o", b.ours.binary, "graphgateway/cmd/gateway").CombinedOutput(); err != nil {
			return fmt.Errorf("building the gateway: %w\n%s", err, out)
		}
	}
	if b.certificate, err = trustedCertificate(b.dir); err != nil {
		return err
	}
	b.cpus, err = splitCPUs()
	return err
}

// trustedCertificate returns one for loopback, which this process and those that it starts trust.
func trustedCertificate(dir string) (*tls.Certificate, error) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	path := filepath.Join(dir, "roots.pem")
	err := os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600)
	return &server.TLS.Certificates[0], errors.Join(err, os.Setenv("SSL_CERT_FILE", path))
}

// gateways returns ours and, if there is one, the peer.
func (b *bench) gateways() []contender {
	if b.peer.binary == "" {
		return []contender{b.ours}
	}
	return []contender{b.ours, b.peer}
}

// alternate measures each contender b.runs times, in an order that turns round.
func (b *bench) alternate(contenders []contender, measure func(contender) (result, error)) (results, error) {
	all := results{}
	for turn := range b.runs {
		for i := range contenders {
			c := contenders[(i+turn)%len(contenders)]
			r, err := undisturbed(c, measure)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			}
			all[c.name] = append(all[c.name], r)
		}
	}
	return all, nil
}

// toleratedSteal is the share of CPU time that a hypervisor may take from a sound run.
const toleratedSteal = 0.02

// undisturbed repeats a run from which a hypervisor took too much CPU time, and
// returns the one from which it took least. The run's own figures play no part.
func undisturbed(c contender, measure func(contender) (result, error)) (result, error) {
	const tries = 3
	best := result{stolen: 1}
	for try := 0; try < tries && best.stolen > toleratedSteal; try++ {
		r, err := measure(c)
		if err != nil {
			return result{}, err
		}
		if log.Printf("%s: %+v", c.name, r); r.stolen <= best.stolen {
			best = r
		}
	}
	return best, nil
}
