package portal

import (
	"net/http"
	"time"

	"graphgateway/internal/accounts"
)

// withSecret is the one reply that shows a secret.
type withSecret struct {
	accounts.Key
	Secret string `json:"key"`
}

func keyID(r *http.Request) accounts.KeyID { return accounts.KeyID(r.PathValue("id")) }

func (p *Portal) keys(w http.ResponseWriter, r *http.Request, customer accounts.Customer) error {
	keys, err := p.opts.Store.Keys(r.Context(), actor(customer), customer.ID)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, struct {
		Keys []accounts.Key `json:"keys"`
	}{keys})
}

func (p *Portal) createKey(w http.ResponseWriter, r *http.Request, customer accounts.Customer) error {
	body, err := readBody(w, r)
	if err != nil {
		return err
	}
	settings, err := accounts.ParseSettings(body)
	if err != nil {
		return err
	}
	key, secret, err := p.opts.Store.CreateKey(r.Context(), actor(customer), customer.ID, settings)
	if err != nil {
		return err
	}
	return reply(w, http.StatusCreated, withSecret{key, secret})
}

func (p *Portal) patchKey(w http.ResponseWriter, r *http.Request, customer accounts.Customer) error {
	patch, err := readBody(w, r)
	if err != nil {
		return err
	}
	key, err := p.opts.Store.PatchKey(r.Context(), actor(customer), keyID(r), patch)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, key)
}

func (p *Portal) rotateKey(w http.ResponseWriter, r *http.Request, customer accounts.Customer) error {
	asked, err := readJSON[struct {
		OverlapSeconds uint32 `json:"overlap_seconds"`
	}](w, r)
	if err != nil {
		return err
	}
	key, secret, err := p.opts.Store.RotateKey(r.Context(), actor(customer), keyID(r), time.Duration(asked.OverlapSeconds)*time.Second)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, withSecret{key, secret})
}

func (p *Portal) revokeKey(w http.ResponseWriter, r *http.Request, customer accounts.Customer) error {
	if err := p.opts.Store.RevokeKey(r.Context(), actor(customer), keyID(r)); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
