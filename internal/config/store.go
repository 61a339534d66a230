package config

import (
	"errors"
	"strings"
)

// Store says where managed keys, block rules and usage are kept.
type Store struct {
	URL Secret // PostgreSQL's; zero for SQLite in data_dir
}

func readStore(v value) *Store {
	if !v.present() {
		return nil
	}
	return &Store{URL: parsedSecret(v, func(text string) (Secret, error) {
		switch {
		case text == "embedded":
			return Secret{}, nil
		case strings.HasPrefix(text, "postgres://"), strings.HasPrefix(text, "postgresql://"):
			return NewSecret(text), nil // the rest is the driver's business
		}
		return Secret{}, errors.New(`want "embedded", or a URL such as postgres://user:password@host/database`)
	})}
}
