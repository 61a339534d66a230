package devnet

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"graphgateway/graph"
)

// Fault is a way for an indexer to misbehave. Unless it says otherwise it
// touches only queries, so probes cannot warn a gateway of it.
type Fault string

// The faults. An indexer has one at a time, and one more on each deployment.
const (
	FaultNone Fault = "none"

	FaultSlow        Fault = "slow"         // answers SlowDelay later
	FaultHang        Fault = "hang"         // takes the receipt, and answers only once the fault is changed
	FaultFrozen      Fault = "frozen"       // hangs on probes too
	FaultDown        Fault = "down"         // refuses connections, and cuts those it had
	Fault5xx         Fault = "5xx"          // takes the receipt and answers 502
	FaultJunk        Fault = "junk"         // answers 200 with a web page
	FaultRateLimited Fault = "rate-limited" // its proxy answers 429 with Retry-After: 60; no receipt is taken
	FaultBadRequest  Fault = "bad-request"  // its proxy answers a plain 400; no receipt is taken
	FaultStoreError  Fault = "store-error"  // answers an unattestable error
	FaultNoDatabase  Fault = "no-database"  // the same, and so does /status
	FaultSlowStatus  Fault = "slow-status"  // /status takes SlowStatusDelay; queries are well
	FaultNoStatus    Fault = "no-status"    // /status answers 502; queries are well

	FaultStale        Fault = "stale"         // is StaleLag behind, and says so
	FaultStaleAnswers Fault = "stale-answers" // the same, but /status claims the head
	FaultFalseHead    Fault = "false-head"    // /status and graph-indexed claim FalseHeadLead blocks more
	FaultStuckChain   Fault = "stuck-chain"   // stops, healthy, and takes its latest block for the chain's head
	FaultUnstarted    Fault = "unstarted"     // has indexed no block yet
	FaultPaused       Fault = "paused"        // stops, and /status says paused
	FaultFailed       Fault = "failed"        // stops at a deterministic error; its latest block has indexing errors
	FaultNonFatal     Fault = "non-fatal"     // goes on, unhealthy; blocks from now on have indexing errors
	FaultPassingError Fault = "passing-error" // goes on and answers well, while /status says failed

	FaultForged        Fault = "forged"         // tampered answers, attested by another key
	FaultAltered       Fault = "altered"        // tampered answers, with the true answer's attestation
	FaultNoAttestation Fault = "no-attestation" // tampered answers, with none
	FaultWrongPOI      Fault = "wrong-poi"      // tampered answers, well attested, and WrongPOI in /status
	FaultDropsRow      Fault = "drops-row"      // its database lacks a row of each table, and nothing else shows it: see LacksRow

	FaultNoEscrow         Fault = "no-escrow"          // does not know the signer: 402
	FaultNoBalance        Fault = "no-balance"         // sees the payer's escrow as empty: 400
	FaultDenied           Fault = "denied"             // has the payer on its deny list: 400
	FaultWrongPayer       Fault = "wrong-payer"        // knows the signer as another payer's: 400
	FaultWrongDataService Fault = "wrong-data-service" // expects another data service: 400
	FaultClockSkew        Fault = "clock-skew"         // finds every receipt's time too far off: 400
	FaultValueLimit       Fault = "value-limit"        // finds every receipt's value too high: 400
	FaultNoStorage        Fault = "no-storage"         // cannot store receipts: 500
)

// How far the faults go.
const (
	SlowDelay       = 2 * time.Second
	SlowStatusDelay = 14 * time.Second
	StaleLag        = 24 * time.Hour
	FalseHeadLead   = 1_000_000
)

// Faults lists every fault, FaultNone first.
func Faults() []Fault {
	return []Fault{
		FaultNone, FaultSlow, FaultHang, FaultFrozen, FaultDown, Fault5xx, FaultJunk, FaultRateLimited, FaultBadRequest,
		FaultStoreError, FaultNoDatabase, FaultSlowStatus, FaultNoStatus,
		FaultStale, FaultStaleAnswers, FaultFalseHead, FaultStuckChain,
		FaultUnstarted, FaultPaused, FaultFailed, FaultNonFatal, FaultPassingError,
		FaultForged, FaultAltered, FaultNoAttestation, FaultWrongPOI, FaultDropsRow,
		FaultNoEscrow, FaultNoBalance, FaultDenied, FaultWrongPayer, FaultWrongDataService, FaultClockSkew, FaultValueLimit, FaultNoStorage,
	}
}

// spell is a fault, and when it began.
type spell struct {
	fault Fault
	since time.Time
	eras  int // of the chain by then; on fake time a later one can have the same time
}

func (n *Network) begin(fault Fault) spell {
	return spell{cmp.Or(fault, FaultNone), time.Now(), len(n.chain.load().eras)}
}

// condition is an indexer's state as it bears on one deployment.
type condition struct {
	*state
	local spell
}

func (s *state) on(id graph.DeploymentID) condition { return condition{s, s.faults[id]} }

func (c condition) has(faults ...Fault) bool {
	_, ok := c.began(faults...)
	return ok
}

// began returns the earliest spell with any of the faults.
func (c condition) began(faults ...Fault) (first spell, ok bool) {
	for _, o := range [...]spell{c.general, c.local} {
		if slices.Contains(faults, o.fault) && (!ok || o.since.Before(first.since)) {
			first, ok = o, true
		}
	}
	return first, ok
}

func (c condition) tampers() bool {
	return c.has(FaultForged, FaultAltered, FaultNoAttestation, FaultWrongPOI)
}

// anywhere is for the faults of routes that all deployments share.
func (s *state) anywhere(fault Fault) bool {
	for _, o := range s.faults {
		if o.fault == fault {
			return true
		}
	}
	return s.general.fault == fault
}

// Fault returns the fault of SetFault.
func (i *Indexer) Fault() Fault { return i.state.Load().general.fault }

// SetFault replaces its fault, empties its query cache, and lets queries that hang go on.
func (i *Indexer) SetFault(fault Fault) {
	i.update(func(s *state) {
		s.general, s.queryCache = i.network.begin(fault), i.newQueryCache()
		if i.port != nil {
			i.network.switchPort(i.port, fault != FaultDown)
		}
	})
}

// SetFaultOn replaces its fault on one deployment, which adds to that of SetFault.
// FaultDown and FaultFrozen then touch only that deployment's queries. A fault
// that delays or fails /status does so for all deployments.
func (i *Indexer) SetFaultOn(id graph.DeploymentID, fault Fault) {
	i.update(func(s *state) {
		s.faults, s.queryCache = with(s.faults, id, i.network.begin(fault)), i.newQueryCache()
	})
}

// ReorgDuringQueries fails the next count queries as graph-node does when a
// reorg overtakes them. The chain stays as it is.
func (i *Indexer) ReorgDuringQueries(count int) { i.reorged.Store(int64(count)) }

// DropQueries closes the connections of the next count queries, with no reply
// and no receipt taken.
func (i *Indexer) DropQueries(count int) { i.dropped.Store(int64(count)) }

// countdown is a fault that lasts for a number of queries.
type countdown struct{ atomic.Int64 }

func (c *countdown) take() bool { return c.Load() > 0 && c.Add(-1) >= 0 }
