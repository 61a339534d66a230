package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"graphgateway/internal/accounts"
	"graphgateway/internal/admin"
)

type keysCommand struct {
	Client adminClient `embed:""`

	Create keysCreateCommand `cmd:"" help:"Make a key, and print its secret, once."`
	List   keysListCommand   `cmd:"" default:"1" help:"List the store's keys."`
	Change keysChangeCommand `cmd:"" help:"Change a key's name, restrictions or limits."`
	Rotate keysRotateCommand `cmd:"" help:"Give a key a new secret. Its id, settings and usage stay."`
	Revoke keysRevokeCommand `cmd:"" help:"End a key for good. Its usage stays."`
}

// keyFlags marshal as the settings that were given. The gateway checks them.
type keyFlags struct {
	Name               *string  `json:"name,omitzero" placeholder:"TEXT" help:"A label for lists and usage."`
	Subgraphs          []string `json:"subgraphs,omitzero" placeholder:"ID" help:"Subgraphs that it may query."`
	Deployments        []string `json:"deployments,omitzero" placeholder:"ID" help:"Deployments that it may query."`
	Aliases            []string `json:"aliases,omitzero" placeholder:"NAME" help:"Aliases, and names on own graph-nodes, that it may query."`
	Domains            []string `json:"domains,omitzero" placeholder:"HOST" help:"Origins that may use it, such as *.example.com."`
	RateLimitPerSecond *float64 `json:"rate_limit_per_second,omitzero" placeholder:"N" help:"Queries a second."`
	RateLimitPerCaller *float64 `json:"rate_limit_per_caller,omitzero" placeholder:"N" help:"Queries a second from one address."`
	MonthlyCapUSD      *float64 `json:"monthly_cap_usd,omitzero" placeholder:"N" help:"Fees in a calendar month."`
	MonthlyQueries     *uint64  `json:"monthly_queries,omitzero" placeholder:"N" help:"Queries in a calendar month."`
	Quorum             *int     `json:"quorum,omitzero" placeholder:"N" help:"Indexers that must agree on each answer: 2 or 3."`
	Monotonic          *bool    `json:"monotonic,omitzero" negatable:"" help:"Never answer from an older block than before."`
}

// Validate refuses what an unset shell variable leaves, which would restrict nothing.
func (k keyFlags) Validate() error {
	for flag, list := range map[string][]string{"subgraphs": k.Subgraphs, "deployments": k.Deployments, "aliases": k.Aliases, "domains": k.Domains} {
		if list != nil && len(list) == 0 {
			return fmt.Errorf("--%s is empty; to restrict nothing, leave it out or use --clear", flag)
		}
	}
	return nil
}

// members returns a struct's JSON fields.
func members[T any](value T) (fields map[string]json.RawMessage, err error) {
	text, err := json.Marshal(value)
	if err == nil {
		err = json.Unmarshal(text, &fields)
	}
	return fields, err
}

type keyArgument struct {
	ID storedID `arg:"" json:"-" help:"The key's id, as list shows it."`
}

func (k keyArgument) path() string { return "/admin/keys/" + string(k.ID) }

type keysCreateCommand struct {
	Customer *string `json:"customer,omitzero" placeholder:"ID" help:"Whose it is: a label, or a wallet's address."`
	keyFlags
}

func (c *keysCreateCommand) Run(ctx context.Context, keys *keysCommand) error {
	return call(ctx, &keys.Client, http.MethodPost, "/admin/keys", c, printSecret)
}

type keysListCommand struct {
	Customer string `placeholder:"ID" help:"Only this customer's."`
}

func (c *keysListCommand) Run(ctx context.Context, keys *keysCommand) error {
	path := "/admin/keys?" + url.Values{"customer": {c.Customer}}.Encode()
	return call(ctx, &keys.Client, http.MethodGet, path, nil, func(list struct{ Keys []accounts.Key }) error { return printKeys(list.Keys...) })
}

type keysChangeCommand struct {
	keyArgument
	keyFlags
	Clear []string `placeholder:"SETTING" help:"Settings to remove, such as domains or monthly-cap-usd."`
}

func (c *keysChangeCommand) Run(ctx context.Context, keys *keysCommand) error {
	patch, err := members(c.keyFlags)
	if err != nil {
		return err
	}
	for _, flag := range c.Clear {
		name := strings.ReplaceAll(flag, "-", "_")
		if patch[name] != nil {
			return fmt.Errorf("%s is both set and cleared", flag)
		}
		patch[name] = nil // marshals as null
	}
	if len(patch) == 0 {
		return errors.New("nothing to change: `gateway help keys change` lists the settings")
	}
	return call(ctx, &keys.Client, http.MethodPatch, c.path(), patch, func(key accounts.Key) error { return printKeys(key) })
}

type keysRotateCommand struct {
	keyArgument
	Overlap time.Duration `required:"" placeholder:"DURATION" help:"How long the old secret goes on working, such as 24h; 0 if it has leaked."`
}

func (c *keysRotateCommand) Run(ctx context.Context, keys *keysCommand) error {
	return call(ctx, &keys.Client, http.MethodPost, c.path()+"/rotate", map[string]float64{"overlap_seconds": c.Overlap.Seconds()}, printSecret)
}

type keysRevokeCommand struct{ keyArgument }

func (c *keysRevokeCommand) Run(ctx context.Context, keys *keysCommand) error {
	return call(ctx, &keys.Client, http.MethodDelete, c.path(), nil, printing("Revoked "+string(c.ID)+"."))
}

// printSecret leaves the secret alone on standard output, for a script to keep.
func printSecret(key admin.NewKey) error {
	fmt.Fprintf(os.Stderr, "Key %s is %s. Its secret is shown only now:\n", inert(string(key.ID)), keyState(key.Key))
	_, err := fmt.Println(inert(key.Secret))
	return err
}

func keyState(key accounts.Key) string {
	switch {
	case key.RevokedAt != nil:
		return "revoked"
	case key.OldSecretUntil != nil && time.Now().Before(*key.OldSecretUntil):
		return "rotating until " + instant(*key.OldSecretUntil)
	}
	return "active"
}

func printKeys(keys ...accounts.Key) error {
	rows := [][]string{{"ID", "SECRET", "CUSTOMER", "NAME", "STATE", "SETTINGS"}}
	for _, key := range keys {
		fields, err := members(key.Settings)
		if err != nil {
			return err
		}
		delete(fields, "name")
		var settings []string
		for _, name := range slices.Sorted(maps.Keys(fields)) {
			settings = append(settings, name+"="+string(fields[name]))
		}
		rows = append(rows, []string{string(key.ID), key.Hint + "…", string(key.Customer), key.Name, keyState(key), strings.Join(settings, " ")})
	}
	return printTable(rows)
}
