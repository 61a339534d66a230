package config

import (
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"graphgateway/graph"
)

func (c *Config) readRouting(o *object) {
	c.Network = readNetwork(o)
	c.OwnIndexers = readOwnIndexers(o.get("own_indexers"))
	c.readPublishers(o.get("publishers"))
	if o.is('{') && c.Network == nil && len(c.OwnIndexers)+len(c.Publishers) == 0 {
		o.fail("no indexers to query: set own_indexers, publishers, or the network's attestations, receipts, subgraph_service, " +
			"trusted_indexers, query_fees_target and exchange_rate_provider")
	}
	c.readAliases(o.get("aliases"))
	c.AllowPrivateIndexers = o.guard("allow_private_indexers", "the chain's default applies").boolean(!c.Network.isPublic() && len(c.Publishers) == 0)
	c.Blocklist = list(o.guard("blocklist", "these rules block nobody"), readBlockRule)
	c.BlockedNetworks = readBlockedNetworks(o.guard("ip_blocker_db", "these addresses are not blocked"))
	c.ChainAliases = map[string]string{}
	for alias, chain := range o.get("chain_aliases").entries() {
		c.ChainAliases[alias] = chain.text("")
	}
	c.DiscoveryInterval = o.get("discovery_interval_seconds").seconds(30 * time.Second)
	c.Hedged = o.get("fanout").choice("parallel", "hedged") == "hedged"
	o.get("cross_check").fields(func(o *object) {
		c.CrossCheck.BudgetShare = o.get("budget_share").share(0.01)
	})
	c.Cache = readCache(o.get("cache"))
	o.get("limits").fields(c.Limits.read)
}

func (l *Limits) read(o *object) {
	l.MaxRequestBytes = int64(o.get("max_request_bytes").count(2 << 20))
	l.MaxResponseBytes = int64(o.get("max_response_bytes").count(64 << 20))
	l.MaxQueryDepth = o.get("max_query_depth").count(256)
	l.MaxInFlight = o.get("max_in_flight").count(10_000)
	l.MaxBudgetsPerQuery = o.get("max_budgets_per_query").count(10)
	l.IndexerTimeout = o.get("indexer_timeout_seconds").seconds(20 * time.Second)
	l.QueryTimeout = o.get("query_timeout_seconds").seconds(time.Minute)
	l.Subscriptions.read(o)
}

func readOwnIndexers(v value) []OwnIndexer {
	taken := map[string]bool{}
	return list(v, func(v value) (indexer OwnIndexer) {
		v.fields(func(o *object) {
			name, status := o.need("name"), o.get("status_url")
			indexer = OwnIndexer{
				Name:        name.name(),
				URL:         o.need("url").url(),
				StatusURL:   status.url(),
				Auth:        o.get("auth").token(),
				Deployments: nonEmptyList(o.needIf(!status.present(), "deployments"), value.deployment),
			}
			if indexer.Name != "" && taken[indexer.Name] {
				name.fail("an earlier indexer has the same name")
			}
			taken[indexer.Name] = true
		})
		return indexer
	})
}

// follows reports whether its deployments and names are learned while running.
func (o OwnIndexer) follows() bool { return o.StatusURL != nil }

func (c *Config) readPublishers(v value) {
	names, addresses := map[string]bool{}, map[graph.Address]bool{}
	for _, own := range c.OwnIndexers {
		names[own.Name] = true
	}
	c.Publishers = list(v, func(v value) (p Publisher) {
		v.fields(func(o *object) {
			name, address := o.need("name"), o.need("address")
			p = Publisher{name.name(), address.address(), o.need("url").url()}
			if p.Name != "" && names[p.Name] {
				name.fail("an own indexer or an earlier publisher has the same name")
			}
			if p.Address != (graph.Address{}) && addresses[p.Address] {
				address.fail("an earlier publisher has the same address; each needs a key of its own")
			}
			names[p.Name], addresses[p.Address] = true, true
		})
		return p
	})
}

func (c *Config) readAliases(v value) {
	served := func(v value) graph.DeploymentID {
		id := v.deployment()
		serves := func(indexer OwnIndexer) bool { return indexer.follows() || slices.Contains(indexer.Deployments, id) }
		if c.Network == nil && len(c.Publishers) == 0 && id != (graph.DeploymentID{}) && !slices.ContainsFunc(c.OwnIndexers, serves) {
			v.warn("none of own_indexers lists this deployment")
		}
		return id
	}
	c.Aliases = map[string][]graph.DeploymentID{}
	for name, deployments := range v.entries() {
		if slices.Contains(strings.Split(name, "/"), "") {
			deployments.fail("want a name such as swaps or team/swaps")
		}
		if deployments.is('"') {
			c.Aliases[name] = []graph.DeploymentID{served(deployments)}
		} else {
			c.Aliases[name] = nonEmptyList(deployments, served)
		}
	}
}

func readBlockRule(v value) (rule graph.BlockRule) {
	v.fields(func(o *object) {
		deployment := o.need("deployment")
		rule.Deployment = parsed(deployment, func(text string) (graph.DeploymentID, error) {
			if text == graph.AllDeployments && o.lookup("public_poi").present() {
				return graph.DeploymentID{}, errors.New("a proof of indexing belongs to one deployment; name it")
			}
			return graph.ParseRuleDeployment(text)
		})
		indexer := o.guard("indexer", "this indexer is not blocked")
		poi := o.guard("public_poi", "this proof of indexing is not blocked")
		block := o.needIf(poi.present(), "block")
		switch {
		case poi.present():
			rule.PublicPOI = new(parsed(poi, graph.ParseHash))
			rule.Block = block.whole(0, 0, math.MaxUint64)
			if indexer.present() { // the reference reads such a rule the same way
				indexer.danger("ignored beside public_poi, so this indexer is not blocked; give it a rule of its own")
			}
		case indexer.present():
			rule.Indexer = new(parsed(indexer, graph.ParseIndexerID))
			if block.present() {
				block.warn("ignored without public_poi: the indexer is blocked at every block")
			}
		case o.is('{'):
			o.fail("incomplete rule: want indexer, or public_poi and block")
		}
	})
	return rule
}
