package announce

import (
	"encoding/json"
	"fmt"
	"hash/maphash"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"graphgateway/auth"
	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/lib/text"
)

const (
	// maxSkew is how far a timestamp may be from our clock.
	maxSkew = time.Minute

	// Signature checks a second. All strangers together get 2% of a core.
	callerRate, callerBurst       = 1, 10
	strangersRate, strangersBurst = 500, 500
	// callerSlots bounds memory: callers whose addresses hash alike share a limit.
	callerSlots = 4096
)

// Discovery is the part of discovery.Service that announcements use.
type Discovery interface {
	Snapshot() *discovery.Snapshot
	Refresh(indexer graph.IndexerID, topologyToo bool) <-chan struct{}
}

// Options are a Handler's parts.
type Options struct {
	Discovery Discovery
	// Audience is zero for a gateway without a network, which takes no announcements.
	Audience       Audience
	TrustedProxies []netip.Prefix
	Metrics        prometheus.Registerer
}

// Handler takes announcements.
type Handler struct {
	opts      Options
	startedMs int64
	seed      maphash.Seed
	results   *prometheus.CounterVec

	mu        sync.Mutex
	strangers *rate.Limiter
	callers   map[uint64]*rate.Limiter // by slot
	// announcers holds no more than the indexers in the network.
	announcers map[graph.IndexerID]*announcer
}

// announcer is an indexer's last accepted announcement. The address that sent it
// has a limit of its own, which no other caller can use up.
type announcer struct {
	timestampMs int64
	caller      netip.Prefix
	limiter     *rate.Limiter
}

// NewHandler returns the handler of PUT Path.
func NewHandler(opts Options) *Handler {
	return &Handler{
		opts: opts, startedMs: time.Now().UnixMilli(), seed: maphash.MakeSeed(),
		results: promauto.With(opts.Metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "gw_announcements_total", Help: "Announcements from indexers, by what became of them.",
		}, []string{"result"}),
		strangers:  rate.NewLimiter(strangersRate, strangersBurst),
		callers:    map[uint64]*rate.Limiter{},
		announcers: map[graph.IndexerID]*announcer{},
	}
}

// verdict is what became of a request.
type verdict struct {
	status  int
	result  string // the metric's label
	message string // why it was refused
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	v := h.judge(w, r)
	h.results.WithLabelValues(v.result).Inc()
	w.Header().Set("Content-Type", "application/json")
	if v.status == http.StatusTooManyRequests || v.status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(v.status)
	_ = json.NewEncoder(w).Encode(reply{v.message == "", v.message}) // fails only if the client has left
}

// judge makes the cheap checks first.
func (h *Handler) judge(w http.ResponseWriter, r *http.Request) verdict {
	if h.opts.Audience == (Audience{}) {
		return verdict{http.StatusNotFound, "unknown_indexer", "this gateway uses only its own indexers"}
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if err != nil {
		return verdict{http.StatusBadRequest, "malformed", fmt.Sprintf("the body is cut short, or longer than %d bytes", maxBodyBytes)}
	}
	a, err := parse(body)
	if err != nil {
		return verdict{http.StatusBadRequest, "malformed", "invalid announcement: " + text.Clip(err.Error(), 200)}
	}
	now, snapshot := time.Now(), h.opts.Discovery.Snapshot()
	switch ours := h.opts.Audience; {
	case a.Audience != ours:
		return verdict{http.StatusBadRequest, "misdirected", fmt.Sprintf("this gateway is on chain %d, and its payer is %s", ours.ChainID, ours.Payer)}
	case a.TimestampMs < now.Add(-maxSkew).UnixMilli() || a.TimestampMs > now.Add(maxSkew).UnixMilli():
		return verdict{http.StatusBadRequest, "untimely", fmt.Sprintf("timestamp_ms must be within a minute of the gateway's clock, which says %d", now.UnixMilli())}
	case snapshot == nil:
		return verdict{http.StatusServiceUnavailable, "not_ready", "the gateway has not read the network yet"}
	}
	return h.verify(a, snapshot, callerOf(r, h.opts.TrustedProxies))
}

func (h *Handler) verify(a *Announcement, snapshot *discovery.Snapshot, caller netip.Prefix) verdict {
	indexer := snapshot.Indexer(a.Indexer)
	if indexer == nil || indexer.Unpaid() {
		return verdict{http.StatusNotFound, "unknown_indexer", "the gateway knows no active allocation of this indexer; it finds a first one at its next poll"}
	}
	if !h.admit(a.Indexer, caller) {
		return verdict{http.StatusTooManyRequests, "rate_limited", "too many announcements"}
	}
	signer, err := graph.Signature(a.Signature).Recover(a.digest())
	if err != nil || graph.IndexerID(signer) != indexer.ID && !indexer.HasAllocation(graph.AllocationID(signer)) {
		return verdict{http.StatusForbidden, "bad_signature", "the signature is not by the indexer's key, nor by that of an active allocation that the gateway knows"}
	}
	if !h.claim(a, caller, snapshot) {
		return verdict{http.StatusConflict, "replayed", "timestamp_ms must be later than the indexer's last announcement, and than the gateway's start"}
	}
	h.opts.Discovery.Refresh(a.Indexer, true)
	return verdict{status: http.StatusAccepted, result: "accepted"}
}

// callerOf widens an IPv6 address to its /64, which one subscriber holds whole.
func callerOf(r *http.Request, trustedProxies []netip.Prefix) netip.Prefix {
	address := auth.CallerAddress(r, trustedProxies)
	caller, _ := address.Prefix(min(address.BitLen(), 64)) // the length is in range
	return caller
}

// admit reports whether a signature may be checked for the caller.
func (h *Handler) admit(indexer graph.IndexerID, caller netip.Prefix) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if last := h.announcers[indexer]; last != nil && last.caller == caller {
		return last.limiter.Allow()
	}
	slot := maphash.Comparable(h.seed, caller) % callerSlots
	if h.callers[slot] == nil {
		h.callers[slot] = rate.NewLimiter(callerRate, callerBurst)
	}
	return h.callers[slot].Allow() && h.strangers.Allow()
}

// claim takes a verified announcement, unless it is no later than one taken before.
// What is older than this process may have been taken by the one before it.
func (h *Handler) claim(a *Announcement, caller netip.Prefix, snapshot *discovery.Snapshot) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	last := h.announcers[a.Indexer]
	if a.TimestampMs < h.startedMs || last != nil && a.TimestampMs <= last.timestampMs {
		return false
	}
	if last == nil {
		expired := time.Now().Add(-maxSkew).UnixMilli()
		maps.DeleteFunc(h.announcers, func(id graph.IndexerID, old *announcer) bool {
			return old.timestampMs < expired && snapshot.Indexer(id) == nil
		})
		last = &announcer{limiter: rate.NewLimiter(callerRate, callerBurst)}
		h.announcers[a.Indexer] = last
	}
	last.timestampMs, last.caller = a.TimestampMs, caller
	return true
}
