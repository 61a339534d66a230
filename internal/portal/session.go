package portal

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/accounts"
)

const cookieName = "gateway_session"

var (
	errSignedOut = refuse(http.StatusUnauthorized, "you are not signed in, or your session has ended")
	errSpent     = refuse(http.StatusUnauthorized, "the message was not issued here, or this wallet has signed in since: ask for a new one")
)

func customerID(address graph.Address) accounts.CustomerID {
	return accounts.CustomerID(address.String())
}

// nonce covers every part of m that its signer could change.
func (p *Portal) nonce(r *http.Request, m message) (accounts.Nonce, error) {
	m.nonce = ""
	return p.opts.Store.Nonce(r.Context(), customerID(m.address), m.text(p.opts.Origin))
}

// readSignIn counts a step of a sign-in, and reads its body.
func readSignIn[T any](p *Portal, w http.ResponseWriter, r *http.Request) (T, error) {
	if wait := p.signIns.take(p.caller(r)); wait > 0 {
		return *new(T), tooMany("sign-ins from your address", wait)
	}
	return readJSON[T](w, r)
}

// challenge answers alike for every address, so that it tells nobody who is a customer.
func (p *Portal) challenge(w http.ResponseWriter, r *http.Request) error {
	asked, err := readSignIn[struct {
		Address string `json:"address"`
		ChainID uint64 `json:"chain_id"`
	}](p, w, r)
	if err != nil {
		return err
	}
	// A key is the same on every chain, but wallets refuse to sign for one they are not on.
	m := message{chainID: max(asked.ChainID, 1), issuedAt: time.Now()}
	if m.address, err = graph.ParseAddress(asked.Address); err != nil {
		return refuse(http.StatusBadRequest, "address: "+err.Error())
	}
	nonce, err := p.nonce(r, m)
	if err != nil {
		return err
	}
	m.nonce = nonce.Text
	return reply(w, http.StatusOK, struct {
		Message string `json:"message"`
	}{m.text(p.opts.Origin)})
}

func (p *Portal) signIn(w http.ResponseWriter, r *http.Request) error {
	signed, err := readSignIn[struct {
		Message   string `json:"message"`
		Signature string `json:"signature"`
	}](p, w, r)
	if err != nil {
		return err
	}
	m, err := readMessage(signed.Message, p.opts.Origin)
	if err == nil {
		err = verify(signed.Message, signed.Signature, m.address)
	}
	if err != nil {
		return refuse(http.StatusUnauthorized, err.Error())
	}
	if !time.Now().Before(m.expiresAt()) {
		return refuse(http.StatusUnauthorized, fmt.Sprintf("the message has expired: sign within %.0f minutes", messageLife.Minutes()))
	}
	nonce, err := p.nonce(r, m)
	if err != nil {
		return err
	}
	if subtle.ConstantTimeCompare([]byte(nonce.Text), []byte(m.nonce)) != 1 {
		return errSpent
	}
	customer, err := p.admit(r, m.address)
	if err != nil {
		return err
	}
	token, err := p.opts.Store.OpenSession(r.Context(), nonce, time.Now().Add(p.opts.Session))
	if errors.Is(err, accounts.ErrNotFound) {
		return errSpent
	} else if err != nil {
		return err
	}
	p.setCookie(w, token, max(1, int(p.opts.Session.Seconds())))
	return p.account(w, r, customer)
}

// admit returns a wallet's customer, who is new if the wallet may sign up.
func (p *Portal) admit(r *http.Request, address graph.Address) (accounts.Customer, error) {
	id := customerID(address)
	customer, err := p.opts.Store.Customer(r.Context(), accounts.Actor{Customer: id}, id)
	if errors.Is(err, accounts.ErrNotFound) {
		if !p.opts.Open && !slices.Contains(p.opts.Invited, address) {
			return customer, refuse(http.StatusForbidden, "sign-up is by invitation: ask the operator to add "+address.String())
		}
		if wait := p.signUps.take(p.caller(r)); wait > 0 {
			return customer, tooMany("sign-ups from your address", wait)
		}
		customer, err = p.opts.Store.SignUp(r.Context(), id)
	}
	return customer, err
}

func (p *Portal) signOut(w http.ResponseWriter, r *http.Request) error {
	cookie, err := r.Cookie(cookieName)
	if err != nil {
		return errSignedOut
	}
	if err := p.opts.Store.CloseSession(r.Context(), cookie.Value); errors.Is(err, accounts.ErrNotFound) {
		return errSignedOut
	} else if err != nil {
		return err
	}
	p.setCookie(w, "", -1)
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (p *Portal) setCookie(w http.ResponseWriter, token string, seconds int) {
	http.SetCookie(w, &http.Cookie{
		Name: cookieName, Value: token, Path: root, MaxAge: seconds,
		HttpOnly: true, SameSite: http.SameSiteStrictMode, Secure: p.opts.Origin.Scheme == "https",
	})
}

// signedIn serves only a customer with a live session.
func (p *Portal) signedIn(serve func(http.ResponseWriter, *http.Request, accounts.Customer) error) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		cookie, err := r.Cookie(cookieName)
		if err != nil {
			return errSignedOut
		}
		customer, err := p.opts.Store.Session(r.Context(), cookie.Value)
		if errors.Is(err, accounts.ErrNotFound) {
			return errSignedOut
		} else if err != nil {
			return err
		}
		return serve(w, r, customer)
	}
}
