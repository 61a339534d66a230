package dispute

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ethereum/go-ethereum/common"

	"graphgateway/graph"
)

const day = 24 * time.Hour

// terms are a DisputeManager's. Its owner can change the period and the deposit.
type terms struct {
	manager, token graph.Address
	period         time.Duration
	deposit        graph.Wei
}

// deployedTerms returns the initial terms on Arbitrum One and Arbitrum Sepolia,
// and for another chain the former's without addresses.
func deployedTerms(chainID uint64) terms {
	address := func(hex string) graph.Address { return graph.Address(common.HexToAddress(hex)) }
	t := terms{period: 28 * day, deposit: graph.NewWei(1e18).Mul(10_000)}
	switch chainID {
	case 42161:
		t.manager, t.token = address("0x2FE023a575449AcB698648eD21276293Fa176f96"), address("0x9623063377AD1B27544C965cCd7342f7EA7e88C7")
	case 421614:
		t.manager, t.token = address("0x96e1b86b2739e8A3d59F40F2532caDF9cE8Da088"), address("0xf8c05dCF59E8B28BFD5eed176C562bEbcfc7Ac04")
		t.period = 8 * time.Hour
	}
	return t
}

// checkDomain guards the approval: a stranger's record could name any contract.
func (e *examination) checkDomain() {
	e.terms = deployedTerms(e.ChainID)
	if c := e.Configured; c.ChainID == e.ChainID {
		e.terms.manager, e.terms.token = cmp.Or(c.DisputeManager, e.terms.manager), cmp.Or(c.Token, e.terms.token)
	}
	named := fmt.Sprintf("DisputeManager %s on chain %d", e.DisputeManager, e.ChainID)
	switch {
	case e.ChainID == 0:
		e.doom("domain", "the gateway that kept this record was on no network", "mend the node that is wrong")
	case e.terms.manager == e.DisputeManager:
		e.Report.Pass("domain", named)
	case e.terms.manager == graph.Address{}:
		e.Report.Warn("domain", "only the record vouches for "+named+"; check that address before you approve it")
	default:
		e.doom("domain", fmt.Sprintf("the record names %s, where it is %s", named, e.terms.manager), "approve no tokens to the record's address")
	}
}

// arbitratedChains had query arbitration in the feature support matrix of April 2026,
// under its names and those of manifests.
const arbitratedChains = "mainnet gnosis xdai arbitrum-one celo avalanche fantom polygon matic optimism base scroll linea bsc zora moonbeam rootstock sepolia chapel unichain"

// checkCharter applies GIP-0085, by which the arbitrator rules.
func (e *examination) checkCharter() {
	limit := 2 * e.terms.period
	if deadline := e.Time.Add(limit); e.Now.After(deadline) {
		e.doom("charter", fmt.Sprintf("the record is older than two dispute periods (%s), so the arbitrator must draw", span(limit)), blockInstead)
	} else {
		e.Report.Pass("charter", fmt.Sprintf("young enough until %s, two dispute periods (%s) after the record's time, which nobody signed",
			deadline.Format(time.RFC3339), span(limit)))
	}
	if slices.Contains(strings.Fields(arbitratedChains), e.Chain) {
		e.Report.Pass("charter", fmt.Sprintf("queries on %q are arbitrated, as of April 2026", e.Chain))
	} else {
		e.Report.Warn("charter", fmt.Sprintf("queries on %q were not arbitrated as of April 2026; read the feature support matrix before you file", e.Chain))
	}
	e.Report.Warn("charter", "this command cannot tell whether the subgraph uses file data sources or ipfs.cat, whether its files can still be had, "+
		"whether another fisherman was first, or whether a graph-node bug or version is the cause; each can mean a draw")
}

func span(d time.Duration) string {
	if d >= day && d%day == 0 {
		return fmt.Sprintf("%d days", d/day)
	}
	return d.String()
}
