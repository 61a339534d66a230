package accounts

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"graphgateway/graph"
)

// CustomerID is a wallet's lower-case 0x address, or a label of the operator's.
type CustomerID string

var customerPattern = regexp.MustCompile(`^[A-Za-z0-9][\w.@+:-]{0,63}$`)

// canonical gives a wallet one spelling.
func (id CustomerID) canonical() CustomerID {
	if lower := strings.ToLower(string(id)); strings.HasPrefix(lower, "0x") {
		if _, err := graph.ParseAddress(lower); err == nil {
			return CustomerID(lower)
		}
	}
	return id
}

func (id CustomerID) validate() error {
	if !customerPattern.MatchString(string(id)) {
		return invalid("customer", "want a wallet's address, or up to 64 letters, digits and ._@+:- that start with a letter or digit")
	}
	return nil
}

// Customer owns keys.
type Customer struct {
	ID CustomerID `json:"id"`
	// Free customers are on the Plan. Those who sign up alone start so.
	Free bool `json:"free"`
	// Limits are for all their keys together.
	Limits    Limits    `json:"limits"`
	Suspended bool      `json:"suspended"`
	CreatedAt time.Time `json:"created_at"`
}

// customerTerms are what the operator can change, as the log shows it.
type customerTerms struct {
	Free      bool   `json:"free"`
	Limits    Limits `json:"limits"`
	Suspended bool   `json:"suspended"`
}

// Plan is what free customers get. Under the zero Plan nobody signs up, and the keys
// of those who did are refused.
type Plan struct {
	Customer Limits // for each one's keys together
	AllFree  Limits // for all of them together
	// MaxKeys counts one customer's keys that are not revoked.
	MaxKeys, MaxCustomers, SignUpsPerDay int
}

// KeysFor returns how many keys, revoked ones aside, a customer may make.
func (p Plan) KeysFor(c Customer) int {
	if c.Free {
		return p.MaxKeys
	}
	return max(p.MaxKeys, maxPayingKeys)
}

func (p Plan) applyTo(c Customer) Customer {
	if c.Free {
		c.Limits = p.Customer
	}
	return c
}

const selectCustomers = `SELECT id, free, suspended, limits, created_at FROM customers `

func scanCustomer(row *sql.Rows) (c Customer, err error) {
	var limits []byte
	var created int64
	if err := row.Scan(&c.ID, &c.Free, &c.Suspended, &limits, &created); err != nil {
		return c, err
	}
	c.CreatedAt = instant(created)
	if err := json.Unmarshal(limits, &c.Limits); err != nil {
		return c, fmt.Errorf("limits of customer %s: %w", c.ID, err)
	}
	return c, nil
}

func findCustomer(ctx context.Context, q querier, id CustomerID) (Customer, error) {
	if id.validate() != nil {
		return Customer{}, ErrNotFound
	}
	return selectOne(ctx, q, scanCustomer, selectCustomers+`WHERE id = $1`, id)
}

func insertCustomer(ctx context.Context, tx *sql.Tx, id CustomerID, free bool) (Customer, error) {
	c := Customer{ID: id, Free: free, CreatedAt: now()}
	_, err := tx.ExecContext(ctx, `INSERT INTO customers (id, free, suspended, limits, created_at) VALUES ($1, $2, FALSE, '{}', $3)`,
		id, free, c.CreatedAt.UnixMilli())
	return c, err
}

// scope returns the customer that a call is about: "" is everyone for the operator,
// and themselves for a customer.
func (a Actor) scope(id CustomerID) (CustomerID, error) {
	switch id = id.canonical(); {
	case a != Operator && (id == "" || id == a.Customer):
		return a.Customer, nil
	case a != Operator:
		return "", ErrNotFound
	}
	return id, nil
}

// SignUp returns the customer, who is added as a free one if the Plan has room.
func (s *Store) SignUp(ctx context.Context, id CustomerID) (Customer, error) {
	id = id.canonical()
	if err := id.validate(); err != nil {
		return Customer{}, err
	}
	customer, err := s.Customer(ctx, Operator, id)
	if !errors.Is(err, ErrNotFound) {
		return customer, err
	}
	err = s.change(ctx, Actor{id}, func(ctx context.Context, tx *sql.Tx) (Change, error) {
		if customer, err = findCustomer(ctx, tx, id); err == nil {
			return Change{}, errUnchanged
		} else if !errors.Is(err, ErrNotFound) {
			return Change{}, err
		}
		if err := s.options.Plan.checkRoom(ctx, tx); err != nil {
			return Change{}, err
		}
		customer, err = insertCustomer(ctx, tx, id, true)
		return Change{Action: "customer.sign_up", Subject: string(id)}, err
	})
	return s.options.Plan.applyTo(customer), err
}

func (p Plan) checkRoom(ctx context.Context, tx *sql.Tx) error {
	var all, today int
	err := tx.QueryRowContext(ctx, `SELECT COUNT(*), COUNT(*) FILTER (WHERE created_at >= $1) FROM customers WHERE free`,
		startOfDay(now()).UnixMilli()).Scan(&all, &today)
	switch {
	case err != nil:
		return err
	case all >= p.MaxCustomers:
		return fmt.Errorf("%w: this gateway takes %d free customers", ErrLimit, p.MaxCustomers)
	case today >= p.SignUpsPerDay:
		return fmt.Errorf("%w: this gateway takes %d sign-ups in a UTC day", ErrLimit, p.SignUpsPerDay)
	}
	return nil
}

// Customer returns one. A free one's Limits are the Plan's.
func (s *Store) Customer(ctx context.Context, actor Actor, id CustomerID) (customer Customer, err error) {
	if id, err = actor.scope(id); err != nil {
		return customer, err
	}
	err = s.call(ctx, func(ctx context.Context) error {
		customer, err = findCustomer(ctx, s.db, id)
		return err
	})
	return s.options.Plan.applyTo(customer), err
}

// Customers returns them all, oldest first.
func (s *Store) Customers(ctx context.Context) (customers []Customer, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		customers, err = selectAll(ctx, s.db, scanCustomer, selectCustomers+`ORDER BY created_at, id`)
		return err
	})
	for i := range customers {
		customers[i] = s.options.Plan.applyTo(customers[i])
	}
	return customers, err
}

// PatchCustomer applies the operator's JSON merge patch of free, limits and suspended.
func (s *Store) PatchCustomer(ctx context.Context, id CustomerID, patch []byte) (customer Customer, err error) {
	err = s.change(ctx, Operator, func(ctx context.Context, tx *sql.Tx) (Change, error) {
		if customer, err = findCustomer(ctx, tx, id.canonical()); err != nil {
			return Change{}, err
		}
		before := customer
		if err := customer.patch(patch); err != nil {
			return Change{}, err
		} else if customer == before {
			return Change{}, errUnchanged
		} else if customer.Free && customer.Limits != before.Limits {
			return Change{}, invalid("limits", `a free customer has the plan's; send "free": false with them`)
		}
		_, err := tx.ExecContext(ctx, `UPDATE customers SET free = $2, suspended = $3, limits = $4 WHERE id = $1`,
			customer.ID, customer.Free, customer.Suspended, encode(customer.Limits))
		if err == nil && customer.Suspended {
			err = closeSessions(ctx, tx, customer.ID)
		}
		terms := customerTerms{customer.Free, customer.Limits, customer.Suspended}
		return Change{Action: "customer.change", Subject: string(customer.ID), Detail: encode(terms)}, err
	})
	return s.options.Plan.applyTo(customer), err
}

func (c *Customer) patch(body []byte) error {
	err := fields{
		"free":      plain(&c.Free, "true or false"),
		"suspended": plain(&c.Suspended, "true or false"),
		"limits": func(value json.RawMessage) error {
			switch {
			case isNull(value):
				c.Limits = Limits{}
				return nil
			case value[0] != '{':
				return errors.New("want an object, or null for none")
			}
			return c.Limits.fields().patch(value)
		},
	}.patch(body)
	if err != nil {
		return err
	}
	return c.Limits.validate()
}
