package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const (
	redacted     = "[redacted]"
	envPrefix    = "env:"
	filePrefix   = "file:"
	maxFileBytes = 256 << 20
)

// Secret is text that prints, logs and marshals as [redacted]. The zero value is
// the empty text.
type Secret struct {
	// A pointer, because fmt prints unexported fields without calling their methods.
	text *string
}

// NewSecret hides text.
func NewSecret(text string) Secret {
	if text == "" {
		return Secret{}
	}
	return Secret{&text}
}

// Reveal returns the text.
func (s Secret) Reveal() string {
	if s.text == nil {
		return ""
	}
	return *s.text
}

// IsZero reports whether the text is empty.
func (s Secret) IsZero() bool { return s.text == nil }

func (Secret) String() string { return redacted }

// MarshalText implements encoding.TextMarshaler.
func (Secret) MarshalText() ([]byte, error) { return []byte(redacted), nil }

// KafkaSettings holds librdkafka settings. Some are passwords, so it prints and
// marshals as their names alone.
type KafkaSettings map[string]string

func (k KafkaSettings) String() string { return fmt.Sprint(slices.Sorted(maps.Keys(k))) }

// GoString implements fmt.GoStringer.
func (k KafkaSettings) GoString() string { return k.String() }

// MarshalJSON implements json.Marshaler.
func (k KafkaSettings) MarshalJSON() ([]byte, error) {
	return json.Marshal(slices.Sorted(maps.Keys(k)))
}

// environment is everything outside the file that the file can refer to.
type environment struct {
	dir      string
	getenv   func(name string) string
	readFile func(path string) ([]byte, error)
}

func systemEnvironment(dir string) environment { return environment{dir, os.Getenv, readFile} }

func (e environment) path(written string) string {
	if filepath.IsAbs(written) {
		return written
	}
	return filepath.Join(e.dir, written)
}

func isReference(written string) bool {
	return strings.HasPrefix(written, envPrefix) || strings.HasPrefix(written, filePrefix)
}

// resolve follows env:NAME and file:PATH; any other text stands for itself. An
// empty result is an error, so a forgotten secret cannot pass for "none".
func (e environment) resolve(written string) (string, error) {
	if name, ok := strings.CutPrefix(written, envPrefix); ok {
		name = strings.TrimSpace(name)
		if secret := strings.TrimSpace(e.getenv(name)); secret != "" {
			return secret, nil
		}
		return "", fmt.Errorf("environment variable %s is not set or is empty", printable(name))
	}
	path, ok := strings.CutPrefix(written, filePrefix)
	if !ok {
		return written, nil
	}
	path = e.path(strings.TrimSpace(path))
	data, err := e.readFile(path)
	if err != nil {
		return "", fmt.Errorf("file %s: %w", printable(path), err)
	}
	if secret := strings.TrimSpace(decodeText(data)); secret != "" {
		return secret, nil
	}
	return "", fmt.Errorf("file %s is empty", printable(path))
}

// readFile reads a file of bounded size. Its errors leave the path to the caller,
// who knows whether it is fit to print.
func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("larger than %d MiB", maxFileBytes>>20)
	}
	return data, withoutPath(err)
}

func withoutPath(err error) error {
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		return pathError.Err
	}
	return err
}

// deferred is a secret whose reference is followed only on demand.
type deferred struct {
	written     Secret
	place       string // file, line and key path
	environment environment
}

func (v value) deferred() deferred {
	return deferred{NewSecret(v.trimmed()), v.place(), v.reader.environment}
}

func load[T any](d deferred, parse func(string) (T, error)) (result T, err error) {
	if d.written.IsZero() {
		return result, fmt.Errorf("%s: missing", d.place)
	}
	text, err := d.environment.resolve(d.written.Reveal())
	if err == nil {
		result, err = parse(text)
	}
	if err != nil {
		return result, fmt.Errorf("%s: %w", d.place, err)
	}
	return result, nil
}

func (v value) secret() Secret {
	text, err := v.reader.environment.resolve(v.text(""))
	if err != nil {
		v.fail("%v", err)
	}
	return NewSecret(text)
}

// token reads a secret that is sent in an HTTP header.
func (v value) token() Secret {
	secret := v.secret()
	if !fitsHeader(secret.Reveal()) {
		v.fail("want text without line breaks or control characters")
	}
	return secret
}

func fitsHeader(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f })
}

// parsedSecret is parsed for a value that may be a reference.
func parsedSecret[T any](v value, parse func(string) (T, error)) T {
	return parsed(v, func(written string) (result T, err error) {
		text, err := v.reader.environment.resolve(written)
		if err != nil {
			return result, err
		}
		return parse(text)
	})
}
