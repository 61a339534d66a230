package admin

import (
	"encoding/json"
	"net/http"
	"time"

	"graphgateway/internal/accounts"
)

// NewKey is a key with its secret, which nothing shows again.
type NewKey struct {
	accounts.Key
	Secret string `json:"key"`
}

func keyID(r *http.Request) accounts.KeyID { return accounts.KeyID(r.PathValue("id")) }

func (a *API) createKey(w http.ResponseWriter, r *http.Request, body []byte) error {
	f, err := readFields(body)
	if err != nil {
		return err
	}
	var customer accounts.CustomerID
	if err := take(f, "customer", "a string", &customer); err != nil {
		return err
	}
	rest, err := json.Marshal(f)
	if err != nil {
		return err
	}
	settings, err := accounts.ParseSettings(rest)
	if err != nil {
		return err
	}
	key, secret, err := a.opts.Store.CreateKey(r.Context(), accounts.Operator, customer, settings)
	if err != nil {
		return err
	}
	return reply(w, http.StatusCreated, NewKey{key, secret})
}

func (a *API) keys(w http.ResponseWriter, r *http.Request, _ []byte) error {
	keys, err := a.opts.Store.Keys(r.Context(), accounts.Operator, accounts.CustomerID(r.URL.Query().Get("customer")))
	if err != nil {
		return err
	}
	return replyList(w, "keys", keys)
}

func (a *API) key(w http.ResponseWriter, r *http.Request, _ []byte) error {
	key, err := a.opts.Store.Key(r.Context(), accounts.Operator, keyID(r))
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, key)
}

func (a *API) patchKey(w http.ResponseWriter, r *http.Request, body []byte) error {
	key, err := a.opts.Store.PatchKey(r.Context(), accounts.Operator, keyID(r), body)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, key)
}

func (a *API) revokeKey(w http.ResponseWriter, r *http.Request, _ []byte) error {
	if err := a.opts.Store.RevokeKey(r.Context(), accounts.Operator, keyID(r)); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (a *API) rotateKey(w http.ResponseWriter, r *http.Request, body []byte) error {
	f, err := readFields(body)
	if err != nil {
		return err
	}
	var seconds uint32 // so that no Duration overflows
	if err := f.done(take(f, "overlap_seconds", "a whole number of seconds", &seconds)); err != nil {
		return err
	}
	key, secret, err := a.opts.Store.RotateKey(r.Context(), accounts.Operator, keyID(r), time.Duration(seconds)*time.Second)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, NewKey{key, secret})
}

func (a *API) customers(w http.ResponseWriter, r *http.Request, _ []byte) error {
	customers, err := a.opts.Store.Customers(r.Context())
	if err != nil {
		return err
	}
	return replyList(w, "customers", customers)
}

func (a *API) customer(w http.ResponseWriter, r *http.Request, _ []byte) error {
	customer, err := a.opts.Store.Customer(r.Context(), accounts.Operator, accounts.CustomerID(r.PathValue("id")))
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, customer)
}

func (a *API) patchCustomer(w http.ResponseWriter, r *http.Request, body []byte) error {
	customer, err := a.opts.Store.PatchCustomer(r.Context(), accounts.CustomerID(r.PathValue("id")), body)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, customer)
}
