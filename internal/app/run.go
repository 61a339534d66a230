package app

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"graphgateway/internal/config"
	"graphgateway/kafka"
)

const (
	// stopTimeout bounds the shutdown delay and the drain together. With the flush, it
	// is less than the 30 s that supervisors commonly wait.
	stopTimeout  = 24 * time.Second
	drainTimeout = 20 * time.Second
	flushTimeout = 5 * time.Second
	// replyTime is the end of the drain, in which payers learn of their settlements.
	replyTime = 3 * time.Second

	headerTimeout  = 10 * time.Second
	requestTimeout = 20 * time.Second
	// writeAllowance is a slow client's time to read, and an x402 verification's.
	writeAllowance = time.Minute
	// idleTimeout outlasts the load balancers', so that they close first.
	idleTimeout    = 11 * time.Minute
	maxHeaderBytes = 64 << 10
)

// Ports are a gateway's open listeners.
type Ports struct{ Public, Private net.Listener }

// Listen opens the ports that the config names.
func Listen(cfg *config.Config) (Ports, error) {
	public, err := net.Listen("tcp", net.JoinHostPort(cfg.HostAPI, strconv.Itoa(int(cfg.PortAPI))))
	if err != nil {
		return Ports{}, fmt.Errorf("port_api: %w", err)
	}
	private, err := net.Listen("tcp", net.JoinHostPort(cfg.HostMetrics, strconv.Itoa(int(cfg.PortMetrics))))
	if err != nil {
		return Ports{}, errors.Join(fmt.Errorf("port_metrics: %w", err), public.Close())
	}
	return Ports{public, private}, nil
}

// Run serves until ctx ends or a part fails, then drains. Zero Ports serve
// nothing, for a caller that uses the handlers itself.
func (g *Gateway) Run(ctx context.Context, ports Ports) error {
	// The background parts outlive ctx, since draining queries still need them.
	background, stopBackground := context.WithCancel(context.WithoutCancel(ctx))
	defer stopBackground()
	parts, failed := errgroup.WithContext(background)
	for _, run := range g.backgroundParts() {
		parts.Go(func() error { return run(failed) })
	}
	public, private := g.httpServer(g.closingWhileDraining(g.withWriteDeadline(g.public))), g.httpServer(g.private)
	if ports.Public != nil {
		if address, ok := ports.Public.Addr().(*net.TCPAddr); ok {
			g.publicPort.Store(int64(address.Port))
		}
		parts.Go(func() error { return serve(public, g.certificate.Secure(ports.Public)) })
		parts.Go(func() error { return serve(private, ports.Private) })
		g.log.Info("listening", "api", ports.Public.Addr().String(), "metrics", ports.Private.Addr().String())
	}
	if g.AwaitReady(either(ctx, failed)) == nil {
		g.log.Info("ready")
	}
	select {
	case <-ctx.Done():
	case <-failed.Done():
	}

	// Queries first, since they write to the exporter and to the keys' accounts.
	g.drain(failed, public)
	stopBackground()
	parts.Go(g.closeStore) // beside the exporter's flush, so that their waits do not add up
	flush, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	flushErr := g.exporter.Close(flush)
	_ = private.Close() // it has nothing to lose
	err := errors.Join(parts.Wait(), flushErr)
	g.client.Close()
	if g.till != nil {
		g.till.Close()
	}
	g.log.Info("stopped")
	return err
}

// either returns a context that ends with a or b; b must end sooner or later.
func either(a, b context.Context) context.Context {
	both, cancel := context.WithCancel(a)
	context.AfterFunc(b, cancel)
	return both
}

func (g *Gateway) backgroundParts() []func(context.Context) error {
	watch := func(ctx context.Context) error { return g.book.Watch(ctx, g.discovery.Snapshot) }
	parts := []func(context.Context) error{
		g.keys.Run, g.discovery.Run, g.names.Run, g.publishers.Run,
		g.dispatcher.Run, g.answers.Run, g.monotonic.Run, watch, g.private.Run,
	}
	if g.env.Dial == nil || g.env.Pipe != nil {
		parts = append(parts, g.measureDelay)
	}
	if g.store != nil {
		parts = append(parts, g.store.Run)
	}
	if g.rate != nil {
		parts = append(parts, g.rate.Run)
	}
	if g.till != nil {
		parts = append(parts, g.till.Run)
	}
	if g.kafka.Enabled() {
		parts = append(parts, func(ctx context.Context) error {
			return kafka.FollowBlocklist(ctx, g.kafka, g.cfg.KafkaTopicEnvironment, g.env.Logs.For("blocklist"), g.discovery.SetBlockRule)
		})
	}
	return parts
}

func (g *Gateway) measureDelay(ctx context.Context) error {
	pipe, cpus := g.env.Pipe, 1
	if pipe == nil {
		cpus = runtime.GOMAXPROCS(0)
		pipe = func() (io.ReadCloser, io.WriteCloser, error) { return os.Pipe() }
	}
	out, in, err := pipe()
	if err == nil {
		g.gate.Run(ctx, out, in, cpus)
	}
	return err
}

// closingWhileDraining sends clients that keep their connections to another replica.
// Closing an idle connection instead would race with its next request.
func (g *Gateway) closingWhileDraining(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if g.draining.Load() {
			w.Header().Set("Connection", "close") // a GOAWAY on HTTP/2
		}
		next.ServeHTTP(w, r)
	})
}

// drain gives load balancers time to notice, unless a part has failed, and then
// sees the queries out.
func (g *Gateway) drain(failed context.Context, public *http.Server) {
	g.draining.Store(true)
	g.log.Info("draining")
	select {
	case <-time.After(g.cfg.ShutdownDelay):
	case <-failed.Done():
	}
	timeout := min(drainTimeout, stopTimeout-g.cfg.ShutdownDelay)
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if g.till != nil {
		g.till.Drain(timeout - replyTime)
	}
	awaitStreams := g.public.EndStreams()
	if err := public.Shutdown(ctx); err != nil {
		g.log.Warn("cancelling the queries that are still running")
		_ = public.Close() // Shutdown has already closed the listener
	}
	awaitStreams(ctx)
	g.auditor.Close()
	g.dispatcher.Drain(ctx)
}

func (g *Gateway) httpServer(handler http.Handler) *http.Server {
	return &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       requestTimeout,
		WriteTimeout:      g.cfg.Limits.QueryTimeout + writeAllowance,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          log.New(serverLog{g.log}, "", 0),
		HTTP2:             &http.HTTP2Config{WriteByteTimeout: writeAllowance},
	}
}

func serve(server *http.Server, listener net.Listener) error {
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
