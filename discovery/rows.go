package discovery

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// maxRows is well above the largest batch that is asked for.
const maxRows = 1000

var errNoRows = errors.New("the reply has no rows")

// readRows calls each for every element of {"data":{field:[…]}} that decodes as
// a T, holding about rowLimit bytes at a time. It fails if the list is missing,
// but not for errors beside it.
func readRows[T any](body io.Reader, field string, rowLimit int64, each func(*T)) error {
	window := &meter{body, rowLimit}
	s := &rowScanner{decoder: json.NewDecoder(window)}
	var failure firstError
	found := false
	err := s.object(func(key string) error {
		switch key {
		case "errors":
			return s.decode(func(raw []byte) { _ = json.Unmarshal(raw, &failure) }) // only a hint
		case "data":
			return s.object(func(key string) (err error) {
				if key != field || found {
					return s.skip()
				}
				found, err = s.list(func(raw []byte) {
					window.left = rowLimit
					if row := new(T); json.Unmarshal(raw, row) == nil {
						each(row)
					}
				})
				return err
			})
		default:
			return s.skip()
		}
	})
	switch {
	case err != nil || found:
		return err
	case failure.err() != nil:
		return failure.err()
	default:
		return errNoRows
	}
}

// rowScanner walks JSON without holding more than one value of it.
type rowScanner struct {
	decoder *json.Decoder
	raw     json.RawMessage // reused
}

// enter reads an opening delimiter, and reports false for a null.
func (s *rowScanner) enter(want json.Delim) (bool, error) {
	token, err := s.decoder.Token()
	if err != nil || token == nil {
		return false, err
	}
	if token != want {
		return false, fmt.Errorf("malformed reply: expected %v", want)
	}
	return true, nil
}

// object calls member, which must read the value, for each key.
func (s *rowScanner) object(member func(key string) error) error {
	if ok, err := s.enter('{'); !ok {
		return err
	}
	for s.decoder.More() {
		token, err := s.decoder.Token()
		if err != nil {
			return err
		}
		key, _ := token.(string)
		if err := member(key); err != nil {
			return err
		}
	}
	_, err := s.decoder.Token()
	return err
}

func (s *rowScanner) list(element func(raw []byte)) (found bool, err error) {
	if ok, err := s.enter('['); !ok {
		return false, err
	}
	for n := 0; s.decoder.More(); n++ {
		if n == maxRows {
			return true, errTooLarge
		}
		if err := s.decode(element); err != nil {
			return true, err
		}
	}
	_, err = s.decoder.Token()
	return true, err
}

func (s *rowScanner) decode(use func(raw []byte)) error {
	if err := s.decoder.Decode(&s.raw); err != nil {
		return err
	}
	use(s.raw)
	return nil
}

func (s *rowScanner) skip() error { return s.decoder.Decode(&s.raw) }
