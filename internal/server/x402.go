package server

import (
	"bytes"
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"graphgateway/auth"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/lib/text"
	"graphgateway/internal/x402"
)

const (
	maxResourceURL = 512
	// paidReadTime is a slow client's time to read, after the longest settlement.
	paidReadTime = time.Minute
)

// paidQuery serves a query that is paid for with x402 instead of a key.
func (s *Server) paidQuery(w http.ResponseWriter, r *http.Request) {
	till := s.opts.Till
	if till == nil {
		s.writeError(w, r, dispatch.Denied(dispatch.CodeNotFound, "x402 payments are not enabled on this gateway; use an API key"))
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	payment, refusal := till.Read(r.Header.Get(x402.PaymentHeader))
	if refusal != nil {
		s.refusePayment(w, r, refusal)
		return
	}
	// Who pays is known only once the facilitator has spoken, after the cheaper checks.
	grantLater := func(*http.Request) (*auth.Grant, *dispatch.Error) { return nil, nil }
	s.withQuery(w, r, grantLater, func(q *dispatch.Query) {
		ticket, refusal := till.Accept(r.Context(), payment)
		if refusal != nil {
			s.refusePayment(w, r, refusal)
			return
		}
		defer ticket.Close()
		s.serveAndSettle(w, r, q, ticket)
	})
}

func (s *Server) serveAndSettle(w http.ResponseWriter, r *http.Request, q *dispatch.Query, ticket *x402.Ticket) {
	q.Grant = auth.Anonymous("x402", ticket.Payer().String())
	// Indexers are paid whether or not the client stays, so hanging up stops nothing.
	outcome := s.serve(context.WithoutCancel(r.Context()), q)
	// Settling takes seconds, which the query's other attempts and its report need not wait.
	outcome.Body = bytes.Clone(outcome.Body)
	outcome.Close()

	switch data := dataOf(outcome.Body); {
	case data != nil && string(data) != "null":
		s.settleAndWrite(w, r, q, ticket, outcome)
		return
	case len(outcome.Receipts) == 0:
		ticket.Release()
	}
	s.writeOutcome(w, r, outcome)
}

func (s *Server) settleAndWrite(w http.ResponseWriter, r *http.Request, q *dispatch.Query, ticket *x402.Ticket, outcome *dispatch.Outcome) {
	connection := http.NewResponseController(w)
	_ = connection.SetWriteDeadline(time.Now().Add(x402.SettleWindow + paidReadTime)) // fails only where there is none
	settlement, refusal := ticket.Settle(q.ID)
	if settlement != "" {
		w.Header().Set(x402.SettlementHeader, settlement)
	}
	if refusal != nil {
		s.refusePayment(w, r, refusal)
		return
	}
	left := r.Context().Err() // a client may rightly leave once it has the answer
	s.writeOutcome(w, r, outcome)
	if err := cmp.Or(left, connection.Flush()); err != nil {
		ticket.Undelivered(err)
	}
}

// refusePayment answers 402 with the terms, unless paying anew would not help.
func (s *Server) refusePayment(w http.ResponseWriter, r *http.Request, refusal *x402.Refusal) {
	switch refusal.Result {
	case x402.Throttled:
		s.writeError(w, r, dispatch.Denied(dispatch.CodeRateLimited, refusal.Message))
		return
	case x402.Unavailable:
		s.writeError(w, r, dispatch.Overloaded(refusal.Message))
		return
	case x402.SettlementFailed, x402.SettlementLost: // no terms, lest a client pay twice
	default:
		w.Header().Set(x402.TermsHeader, s.opts.Till.Terms(s.resourceURL(r), refusal))
	}
	if refusal.Details == "" {
		w.WriteHeader(http.StatusPaymentRequired)
		return
	}
	writeJSON(w, http.StatusPaymentRequired, jsonType, struct {
		Error       string `json:"error"`
		Details     string `json:"details"`
		Transaction string `json:"transaction,omitempty"`
	}{refusal.Message, refusal.Details, refusal.Transaction})
}

// resourceURL is the URL as the client knows it. Anyone may say that the scheme
// is https, which is told to nobody else; only a trusted proxy may name the host.
func (s *Server) resourceURL(r *http.Request) string {
	scheme, host := "http://", r.Host
	if r.TLS != nil || strings.EqualFold(firstHop(r, "X-Forwarded-Proto"), "https") {
		scheme = "https://"
	}
	peer, _ := netip.ParseAddrPort(r.RemoteAddr) // no network contains the zero address
	trusted := slices.ContainsFunc(s.opts.TrustedProxies, func(proxies netip.Prefix) bool { return proxies.Contains(peer.Addr().Unmap()) })
	if forwarded := firstHop(r, "X-Forwarded-Host"); trusted && forwarded != "" {
		host = forwarded
	}
	return text.Clip(scheme+host+r.URL.EscapedPath(), maxResourceURL)
}

func firstHop(r *http.Request, header string) string {
	first, _, _ := strings.Cut(r.Header.Get(header), ",")
	return strings.TrimSpace(first)
}
