package app

import (
	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/admin"
	"graphgateway/internal/console"
)

// addAdmin mounts the admin API, if the config has a token.
func (g *Gateway) addAdmin(options *console.Options) {
	if g.cfg.AdminToken.IsZero() {
		return
	}
	api := admin.New(admin.Options{Token: g.cfg.AdminToken, Store: g.store, Reload: g.Reload, OwnIndexers: g.ownIndexersByName})
	options.Admin, options.IsAdmin = api, api.IsAdmin
}

func (g *Gateway) ownIndexersByName() map[string]graph.IndexerID {
	ids := map[string]graph.IndexerID{}
	for _, own := range g.reloads.inForce.Load().OwnIndexers {
		ids[own.Name] = discovery.OwnIndexer{Name: own.Name}.ID()
	}
	for _, publisher := range g.cfg.Publishers {
		ids[publisher.Name] = discovery.Partner{Name: publisher.Name}.ID()
	}
	return ids
}
