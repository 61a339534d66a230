package devnet

import "time"

// Fault is a way for an indexer to misbehave. Unless it says otherwise it
// touches only queries, so probes cannot warn a gateway of it.
type Fault string

// The faults. An indexer has one at a time.
const (
	FaultNone          Fault = "none"
	FaultSlow          Fault = "slow"           // answers SlowDelay later
	FaultHang          Fault = "hang"           // takes the receipt, and answers only once the fault is changed
	FaultFrozen        Fault = "frozen"         // hangs on probes too
	FaultDown          Fault = "down"           // refuses connections, and cuts those it had
	Fault5xx           Fault = "5xx"            // takes the receipt and answers 502
	FaultJunk          Fault = "junk"           // answers 200 with a web page
	FaultStoreError    Fault = "store-error"    // answers an unattestable error
	FaultStale         Fault = "stale"          // is StaleLag behind, and says so
	FaultStaleAnswers  Fault = "stale-answers"  // the same, but /status claims the head
	FaultFalseHead     Fault = "false-head"     // /status and graph-indexed claim FalseHeadLead blocks more
	FaultFailed        Fault = "failed"         // its deployments stop with a fatal error
	FaultPaused        Fault = "paused"         // its deployments stop, paused
	FaultForged        Fault = "forged"         // tampered answers, attested by another key
	FaultAltered       Fault = "altered"        // tampered answers, with the true answer's attestation
	FaultNoAttestation Fault = "no-attestation" // tampered answers, with none
	FaultWrongPOI      Fault = "wrong-poi"      // tampered answers, well attested, and WrongPOI in /status
	FaultNoEscrow      Fault = "no-escrow"      // does not know the signer: 402
	FaultNoBalance     Fault = "no-balance"     // sees the payer's escrow as empty: 400
	FaultDenied        Fault = "denied"         // has the payer on its deny list: 400
	FaultNoStorage     Fault = "no-storage"     // cannot store receipts: 500
)

// How far the faults go.
const (
	SlowDelay     = 2 * time.Second
	StaleLag      = 24 * time.Hour
	FalseHeadLead = 1_000_000

	syncingLag = 7 * 24 * time.Hour
)

// Faults lists every fault, FaultNone first.
func Faults() []Fault {
	return []Fault{
		FaultNone, FaultSlow, FaultHang, FaultFrozen, FaultDown, Fault5xx, FaultJunk, FaultStoreError,
		FaultStale, FaultStaleAnswers, FaultFalseHead, FaultFailed, FaultPaused,
		FaultForged, FaultAltered, FaultNoAttestation, FaultWrongPOI,
		FaultNoEscrow, FaultNoBalance, FaultDenied, FaultNoStorage,
	}
}

func (f Fault) tampers() bool {
	return f == FaultForged || f == FaultAltered || f == FaultNoAttestation || f == FaultWrongPOI
}
