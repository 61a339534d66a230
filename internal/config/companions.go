package config

import (
	"errors"
	"fmt"
	"net/url"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/httpurl"
)

const needsNetwork = "needs the network's keys, such as receipts; own indexers are not paid"

// Aggregator configures the service that turns receipts into RAVs.
type Aggregator struct {
	Host                       string // empty: all interfaces
	Port, PortMetrics          uint16
	TLS                        *TLS // nil: plain HTTP
	ExtraSigners               []graph.Address
	MaxRequestBytes            int64
	MaxReceipts, MaxConcurrent int
	Timeout                    time.Duration
}

// DefaultAggregator returns what an empty aggregator section means.
func DefaultAggregator() *Aggregator {
	var a Aggregator
	value{reader: newReader("", environment{})}.fields(a.read)
	return &a
}

func readAggregator(v value, network *Network) *Aggregator {
	if !v.present() {
		return nil
	}
	if network == nil {
		v.fail(needsNetwork)
	}
	var a Aggregator
	v.fields(a.read)
	return &a
}

func (a *Aggregator) read(o *object) {
	a.Host = o.guard("host", "the aggregator listens on all interfaces").host()
	a.Port = o.get("port").port(8080)
	portMetrics := o.get("port_metrics")
	a.PortMetrics = portMetrics.port(5000)
	if collide(a.Host, a.Port, a.Host, a.PortMetrics) {
		portMetrics.fail("must differ from aggregator.port")
	}
	a.TLS = readTLS(o)
	a.ExtraSigners = list(o.get("extra_signers"), value.address)
	a.MaxRequestBytes = int64(o.get("max_request_bytes").count(10 << 20))
	a.MaxReceipts = o.get("max_receipts").count(25_000)
	a.MaxConcurrent = o.get("max_concurrent").count(32)
	a.Timeout = o.get("timeout_seconds").seconds(time.Minute)
}

// Escrow configures the service that funds indexers' escrow accounts. Its
// secrets are read by the Load methods, so only its own host needs them.
type Escrow struct {
	PaymentsEscrow, GRTContract graph.Address
	Allowance, DailyLimit       graph.Wei
	Debts                       map[graph.IndexerID]graph.Wei // the least that each is taken to be owed
	AuthorizeSigners, DryRun    bool
	FundIdle, ReclaimIdle       bool
	UpdateInterval              time.Duration
	PortMetrics                 uint16
	AggregatedCutoff            time.Time // earlier rollups are ignored; zero if not set

	network          *Network
	payerKey, rpcURL deferred
	signers          []deferred
}

// LoadPayerKey reads secret_key and checks that it is the key of receipts.payer.
func (e *Escrow) LoadPayerKey() (*graph.SigningKey, error) {
	return load(e.payerKey, func(text string) (*graph.SigningKey, error) {
		key, err := e.network.parseKey(text)
		if payer := e.network.Receipts.Payer; err == nil && key.Address() != payer {
			return nil, fmt.Errorf("this is the key of %s, but receipts.payer is %s", key.Address(), payer)
		}
		return key, err
	})
}

// LoadRPCURL reads rpc_url, which may hold a credential.
func (e *Escrow) LoadRPCURL() (*url.URL, error) { return load(e.rpcURL, httpurl.Parse) }

// LoadSigners returns receipts.signer and then the keys in signers, each once. It
// returns those that it could read beside an error.
func (e *Escrow) LoadSigners() ([]*graph.SigningKey, error) {
	keys := []*graph.SigningKey{e.network.Receipts.Signer}
	seen := map[graph.Address]bool{keys[0].Address(): true}
	var errs []error
	for _, signer := range e.signers {
		key, err := load(signer, e.network.parseKey)
		if err != nil {
			errs = append(errs, err)
		} else if !seen[key.Address()] {
			seen[key.Address()] = true
			keys = append(keys, key)
		}
	}
	return keys, errors.Join(errs...)
}

// Signers returns every address whose receipts are aggregated and count as debt:
// receipts.signer, escrow.signers and aggregator.extra_signers. It returns those
// that it could read beside an error. The config must have a Network.
func (c *Config) Signers() (addresses []graph.Address, err error) {
	keys := []*graph.SigningKey{c.Network.Receipts.Signer}
	if c.Escrow != nil {
		keys, err = c.Escrow.LoadSigners()
	}
	for _, key := range keys {
		addresses = append(addresses, key.Address())
	}
	if c.Aggregator != nil {
		addresses = append(addresses, c.Aggregator.ExtraSigners...)
	}
	return addresses, err
}

func readEscrow(v value, network *Network) *Escrow {
	if !v.present() {
		return nil
	}
	if network == nil {
		v.fail(needsNetwork)
		return nil
	}
	e := Escrow{network: network}
	v.fields(func(o *object) {
		e.DryRun = o.guard("dry_run", "transactions are really sent").boolean(false)
		e.readSecrets(o)
		e.readContracts(o)
		e.DailyLimit = o.guard("daily_limit_grt", "the default limit applies").grt(graph.WeiFromGRT(10_000))
		e.Allowance = o.get("grt_allowance").grt(e.DailyLimit)
		e.Debts = readDebts(o.get("debts"))
		e.AuthorizeSigners = o.guard("authorize_signers", "signers are authorized on chain").boolean(true)
		e.FundIdle = o.get("fund_idle_indexers").boolean(false)
		e.ReclaimIdle = o.get("reclaim_idle_accounts").boolean(false)
		e.UpdateInterval = o.get("update_interval_seconds").seconds(time.Minute)
		e.PortMetrics = o.get("port_metrics").port(9090)
		e.AggregatedCutoff = o.get("aggregated_cutoff_timestamp").unixMillis()
	})
	return &e
}

func (e *Escrow) readSecrets(o *object) {
	payerKey := o.get("secret_key")
	e.payerKey = payerKey.deferred()
	if payerKey.present() && !isReference(e.payerKey.written.Reveal()) {
		payerKey.fail("write it as env:NAME or file:PATH: every replica reads this file, and none needs the payer's key")
	}
	e.rpcURL = deferredChecked(o.need("rpc_url"), httpurl.Parse)
	e.signers = list(o.get("signers"), func(v value) deferred { return deferredChecked(v, e.network.parseKey) })
}

// deferredChecked checks at once a secret that is written in place.
func deferredChecked[T any](v value, parse func(string) (T, error)) deferred {
	d := v.deferred()
	if v.is('"') && !isReference(d.written.Reveal()) {
		parsed(v, parse)
	}
	return d
}

func (e *Escrow) readContracts(o *object) {
	var escrow, grt string
	switch e.network.Receipts.ChainID {
	case arbitrumOne:
		escrow, grt = "0xf6Fcc27aAf1fcD8B254498c9794451d82afC673E", "0x9623063377AD1B27544C965cCd7342f7EA7e88C7"
	case arbitrumSepolia:
		escrow, grt = "0x4b5D3Da463F7E076bb7CDF5030960bf123245681", "0xf8c05dCF59E8B28BFD5eed176C562bEbcfc7Ac04"
	}
	contract := func(key, deployed string) graph.Address {
		address, err := graph.ParseAddress(deployed)
		if v := o.needIf(err != nil, key); v.present() {
			return v.address()
		}
		return address
	}
	e.PaymentsEscrow = contract("payments_escrow_contract", escrow)
	e.GRTContract = contract("grt_contract", grt)
}

func readDebts(v value) map[graph.IndexerID]graph.Wei {
	debts := map[graph.IndexerID]graph.Wei{}
	for address, debt := range v.entries() {
		indexer, err := graph.ParseIndexerID(address)
		if err != nil {
			debt.fail("the key is not an indexer's address: %v", err)
			continue
		}
		if _, repeated := debts[indexer]; repeated {
			debt.fail("repeated key; the same address is listed earlier in another spelling")
		}
		debts[indexer] = debt.grt(graph.Wei{})
	}
	return debts
}
