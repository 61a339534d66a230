package escrow

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

// maxSteps bounds the transactions of one cycle. The next cycle goes on.
const maxSteps = 32

// Manager keeps one payer's accounts. Its methods must be called one at a time.
type Manager struct {
	options Options
	log     *slog.Logger
	metrics *metrics
	chain   *chain
	store   *store
	journal journal
	ledger  *ledger
	inputs  []Input

	chainChecked bool
	surveyed     bool                     // so the contracts are right, and files may be saved under their names
	active       map[graph.IndexerID]bool // the last good answer
	reported     map[string]bool          // the last cycle's pause and warnings
}

// New reads the journal and, unless this is a dry run, locks it until Close.
func New(options Options) (*Manager, error) {
	if err := options.complete(); err != nil {
		return nil, fmt.Errorf("escrow: %w", err)
	}
	m := &Manager{options: options, log: options.Logger, metrics: newMetrics(options.Metrics)}
	var err error
	if m.chain, err = dialChain(&m.options); err != nil {
		return nil, fmt.Errorf("escrow: %w", err)
	}
	m.inputs = append(slices.Clone(options.Inputs), m.chain.clock.input(options.Interval))
	watchAges(options.Metrics, m.inputs)
	m.ledger = newLedger(&m.options, m.metrics.ignored)
	if m.store, err = openStore(&m.options); err != nil {
		m.chain.close()
		return nil, fmt.Errorf("escrow: %w", err)
	}
	err = errors.Join(m.store.load(journalFile, &m.journal), m.store.load(vouchersFile, &m.ledger.vouchers), m.store.load(feesFile, &m.ledger.history))
	if err != nil {
		return nil, errors.Join(fmt.Errorf("escrow: %w", err), m.Close())
	}
	return m, nil
}

// Close releases the journal. A pending transaction stays in it for the next start.
func (m *Manager) Close() error {
	m.chain.close()
	return m.store.close()
}

// Run runs a cycle every Interval until ctx ends, and then returns nil. It waits
// out every failure but an RPC node of another chain.
func (m *Manager) Run(ctx context.Context) error {
	for {
		err := m.withRecords(ctx, m.cycles)
		if errors.Is(err, errWrongChain) {
			return err
		}
		if ctx.Err() == nil {
			m.log.Error("cannot read the fees and RAVs; starting over", "error", err)
		}
		if !clock.Sleep(ctx, m.options.Interval) {
			return nil
		}
	}
}

// Once catches up with the records, runs one cycle, and returns what is left to do.
func (m *Manager) Once(ctx context.Context) (plan *Plan, err error) {
	err = m.withRecords(ctx, func(ctx context.Context) (err error) {
		plan, err = m.cycle(ctx)
		return err
	})
	return plan, err
}

// withRecords calls work once the ledger has caught up, and keeps it current meanwhile.
func (m *Manager) withRecords(ctx context.Context, work func(context.Context) error) error {
	since := m.ledger.replayFees()
	m.metrics.pause(pauseCatchingUp)
	m.log.Info("reading the fees and RAVs")
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	parts, ctx := errgroup.WithContext(ctx)
	fees, ravs := make(chan struct{}), make(chan struct{})
	follow := func(name string, caughtUp chan struct{}, run func(caughtUp func()) error) {
		parts.Go(func() error {
			err := run(sync.OnceFunc(func() { close(caughtUp) }))
			select {
			case <-ctx.Done():
				return nil
			default:
				return errors.Join(fmt.Errorf("the %s stopped coming", name), err)
			}
		})
	}
	follow("fees", fees, func(caughtUp func()) error {
		return m.options.Records.FollowFees(ctx, since, m.ledger.addFee, caughtUp)
	})
	follow("RAVs", ravs, func(caughtUp func()) error { return m.options.Records.FollowRAVs(ctx, m.ledger.addRAV, caughtUp) })
	parts.Go(func() error {
		for _, caughtUp := range []chan struct{}{fees, ravs} {
			select {
			case <-caughtUp:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		defer stop()
		return work(ctx)
	})
	return parts.Wait()
}

func (m *Manager) cycles(ctx context.Context) error {
	for {
		_, err := m.cycle(ctx)
		if errors.Is(err, errWrongChain) {
			return err
		}
		if err != nil && ctx.Err() == nil {
			m.metrics.pause(pauseFailing)
			m.log.Error("the cycle failed; the next one tries again", "error", err)
		}
		if !clock.Sleep(ctx, m.options.Interval) {
			return ctx.Err()
		}
	}
}

// cycle sends transactions, one at a time, until there is nothing that it can do.
func (m *Manager) cycle(ctx context.Context) (_ *Plan, err error) {
	defer m.metrics.timeCycle(time.Now())
	defer func() { err = errors.Join(err, m.saveLedger()) }() // a failed cycle keeps its progress too
	if !m.chainChecked {
		if err := m.chain.checkID(ctx); err != nil {
			return nil, err
		}
		m.chainChecked = true
	}
	m.chain.batchSize = min(2*m.chain.batchSize, largestBatch) // what halved it may have passed
	warnings := m.readNetwork(ctx)
	pause, err := m.resume(ctx)
	if err != nil {
		return nil, err
	}
	for step := 0; ; step++ {
		view, err := m.survey(ctx)
		if err != nil {
			return nil, err
		}
		m.surveyed = true
		plan, next, err := m.plan(view)
		if err != nil {
			return nil, err
		}
		if pause == nil && next != nil && step < maxSteps {
			var sent bool
			if sent, pause, err = m.submit(ctx, view, next); err != nil {
				return nil, err
			}
			if sent {
				continue
			}
		}
		if pause != nil {
			plan.Pause = pause
		}
		plan.Warnings = slices.Concat(plan.Warnings, warnings, m.staleInputs())
		m.report(plan)
		return plan, nil
	}
}

// saveLedger writes the fees first, since a voucher that is dropped has been taken off them.
func (m *Manager) saveLedger() error {
	if !m.surveyed {
		return nil
	}
	if err := m.store.save(feesFile, m.ledger.savedHistory()); err != nil {
		return err
	}
	return m.saveVouchers()
}

func (m *Manager) saveVouchers() error {
	vouchers, changed := m.ledger.changedVouchers()
	if !changed {
		return nil
	}
	err := m.store.save(vouchersFile, vouchers)
	if err != nil {
		m.ledger.markChanged()
	}
	return err
}

// report logs what is new since the last cycle.
func (m *Manager) report(plan *Plan) {
	const anyPause = "paused"
	m.metrics.publish(plan)
	now := map[string]bool{}
	for _, warning := range plan.Warnings {
		if now[warning] = true; !m.reported[warning] {
			m.log.Warn(warning)
		}
	}
	if pause := plan.Pause; pause != nil {
		if now[anyPause], now[string(pause.Reason)] = true, true; !m.reported[string(pause.Reason)] {
			m.log.Warn("top-ups are paused", "reason", pause.Reason, "detail", pause.Detail)
		}
	} else if m.reported[anyPause] {
		m.log.Info("top-ups have resumed")
	}
	m.reported = now
	debt, balance, topUps := plan.totals()
	m.log.Info("compared debts and balances", "block", plan.Block, "accounts", len(plan.Accounts), "debt_grt", decimal(debt),
		"balance_grt", decimal(balance), "planned_grt", decimal(topUps), "dry_run", m.options.DryRun)
}
