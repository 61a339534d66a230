package app

import (
	"graphgateway/internal/accounts"
	"graphgateway/internal/portal"
	"graphgateway/internal/server"
)

// plan gives free customers nothing unless there is a portal.
func (g *Gateway) plan() accounts.Plan {
	if g.cfg.Portal == nil {
		return accounts.Plan{}
	}
	return portal.Plan(*g.cfg.Portal)
}

func (g *Gateway) portalRoutes() server.Routes {
	if g.cfg.Portal == nil {
		return nil
	}
	return portal.New(portal.Options{Portal: *g.cfg.Portal, Store: g.store, TrustedProxies: g.cfg.TrustedProxies})
}
