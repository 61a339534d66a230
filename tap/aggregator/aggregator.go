// Package aggregator turns an indexer's receipts into a signed RAV, over gRPC
// and JSON-RPC on one port.
//
// Callers are anonymous and a RAV is money, so a RAV never exceeds what accepted
// signers have already promised: every receipt and the previous RAV are verified,
// and no receipt counts twice. The answer depends on the request alone, so any
// number of replicas may run. Connections, memory, work and published records
// are bounded.
package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"graphgateway/graph"
	"graphgateway/internal/lib/connlimit"
	"graphgateway/tap"
)

const (
	headerTimeout = 10 * time.Second
	idleTimeout   = 11 * time.Minute // outlasts the load balancers', so that they close first
	drainTimeout  = 10 * time.Second

	// These bound what callers can hold besides their bodies, which admission bounds.
	maxConnections = 1024
	maxStreams     = 8       // of a connection; a client queues further calls
	maxHeaderBytes = 8 << 10 // as in gRPC's own servers
	maxFrameBytes  = 16 << 10
	maxUnreadBytes = 256 << 10 // of a connection
)

// Options configures a Server.
type Options struct {
	ChainID   uint64
	Collector graph.Address
	// Payer and DataService are the only ones whose receipts are aggregated.
	Payer, DataService graph.Address
	// Key signs the RAVs. What it or one of ExtraSigners has signed is accepted.
	Key          *graph.SigningKey
	ExtraSigners []graph.Address

	MaxRequestBytes int64         // before and after decompression; 10 MiB by default
	MaxReceipts     int           // in a request; 25,000 by default
	MaxConcurrent   int           // requests being worked on; 32 by default
	Timeout         time.Duration // of a request; a minute by default

	// Publish, if set, is told when a collection's greatest RAV grows: at once,
	// and then at most every ten seconds. It must not block.
	Publish func(signer graph.Address, collection graph.Hash, value graph.Wei)

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Server is an aggregator.
type Server struct {
	options   Options
	domain    tap.Domain
	signers   map[graph.Address]bool
	admission *admission
	grpc      *grpcService
	publisher *publisher
	metrics   metrics

	refusalLog, evictionLog rate.Sometimes // strangers must not be able to fill the log
}

// New returns a Server.
func New(options Options) (*Server, error) {
	if options.Key == nil {
		return nil, errors.New("aggregator: no signing key")
	}
	if options.MaxRequestBytes < 0 || options.MaxReceipts < 0 || options.MaxConcurrent < 0 || options.Timeout < 0 {
		return nil, errors.New("aggregator: a limit is negative")
	}
	options.MaxRequestBytes = cmp.Or(options.MaxRequestBytes, 10<<20)
	options.MaxReceipts = cmp.Or(options.MaxReceipts, 25_000)
	options.MaxConcurrent = cmp.Or(options.MaxConcurrent, 32)
	options.Timeout = cmp.Or(options.Timeout, time.Minute)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	s := &Server{
		options:   options,
		domain:    tap.NewDomain(options.ChainID, options.Collector),
		signers:   map[graph.Address]bool{options.Key.Address(): true},
		admission: newAdmission(options.MaxRequestBytes, options.MaxConcurrent),
		publisher: newPublisher(options.Key.Address(), options.Publish),
		metrics:   newMetrics(options.Metrics),

		refusalLog:  rate.Sometimes{Interval: time.Second},
		evictionLog: rate.Sometimes{Interval: time.Minute},
	}
	for _, signer := range options.ExtraSigners {
		s.signers[signer] = true
	}
	var err error
	if s.grpc, err = newGRPCService(s); err != nil {
		return nil, fmt.Errorf("aggregator: %w", err)
	}
	return s, nil
}

// Serve answers HTTP/1.1 and unencrypted HTTP/2 until ctx ends. It then lets
// running requests finish, publishes what it held back, and returns nil.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler:           http.HandlerFunc(s.serveHTTP),
		Protocols:         new(http.Protocols),
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       s.options.Timeout,
		WriteTimeout:      s.options.Timeout + headerTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          slog.NewLogLogger(s.options.Logger.Handler(), slog.LevelDebug),
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams:          min(maxStreams, s.options.MaxConcurrent),
			MaxReadFrameSize:              maxFrameBytes,
			MaxReceiveBufferPerConnection: maxUnreadBytes,
			MaxReceiveBufferPerStream:     maxUnreadBytes,
			WriteByteTimeout:              headerTimeout,
		},
	}
	connlimit.Apply(server, maxConnections, func(peer net.Addr) {
		s.evictionLog.Do(func() {
			s.options.Logger.Warn("closing quiet connections to make room", "limit", maxConnections, "peer", peer.String())
		})
	})
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true) // for a TLS listener
	server.Protocols.SetUnencryptedHTTP2(true)
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	defer s.publisher.flush()
	defer server.Close()
	ticker := time.NewTicker(publishInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.publisher.flush()
		case err := <-failed:
			return fmt.Errorf("aggregator: %w", err)
		case <-ctx.Done():
			drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
			_ = server.Shutdown(drain) // whoever is cut off asks again
			cancel()
			if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
				return fmt.Errorf("aggregator: %w", err)
			}
			return nil
		}
	}
}

func (s *Server) serveHTTP(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), s.options.Timeout)
	defer cancel()
	r = r.WithContext(ctx)
	if isGRPC(r) {
		s.grpc.serve(w, r)
	} else {
		s.serveJSONRPC(w, r)
	}
}

// issue answers a decoded request, and accounts for the RAV.
func (s *Server) issue(ctx context.Context, request batch) (tap.SignedRAV, error) {
	rav, err := s.aggregate(ctx, request)
	if err != nil {
		return rav, err
	}
	connlimit.Keep(ctx)
	added := rav.Value
	if request.previous != nil {
		added = added.Sub(request.previous.Value)
	}
	s.metrics.issued(len(request.receipts), added)
	s.publisher.offer(rav.Collection, rav.Value)
	s.options.Logger.Debug("signed a RAV", "indexer", rav.ServiceProvider, "collection", graph.Hash(rav.Collection),
		"receipts", len(request.receipts), "value_wei", rav.Value)
	return rav, nil
}
