package app

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"graphgateway/internal/check"
	"graphgateway/internal/config"
)

// expiryNotice is shorter than the 30 days before the end at which certbot renews.
const expiryNotice = 14 * 24 * time.Hour

// Certificate is a port's certificate, which can be replaced while it serves. A nil
// one stands for plain HTTP.
type Certificate struct {
	current atomic.Pointer[tls.Certificate]
}

// OpenCertificate reads the files of the config's key, and returns nil if there are
// none. One that is out of date is only logged, since some clients may still take it.
func OpenCertificate(key string, files *config.TLS, log *slog.Logger, metrics prometheus.Registerer) (*Certificate, error) {
	if files == nil {
		return nil, nil
	}
	pair, err := readPair(key, files)
	if err != nil {
		return nil, err
	}
	if err := inDate(pair); err != nil {
		log.Warn("clients will refuse the certificate", "key", key, "error", err)
	}
	c := &Certificate{}
	c.current.Store(pair)
	promauto.With(metrics).NewGaugeFunc(prometheus.GaugeOpts{
		Name: "gw_tls_certificate_expiry_timestamp_seconds", Help: "When the certificate in use expires.",
	}, func() float64 { return float64(c.current.Load().Leaf.NotAfter.Unix()) })
	return c, nil
}

// Secure puts TLS, with HTTP/2, on a listener.
func (c *Certificate) Secure(listener net.Listener) net.Listener {
	if c == nil {
		return listener
	}
	return tls.NewListener(listener, &tls.Config{
		NextProtos:     []string{"h2", "http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.current.Load(), nil },
	})
}

// Read returns what Use should be given, and changes nothing. It refuses a certificate
// that is out of date, unless it is the one in use: that must not hold up other changes.
func (c *Certificate) Read(key string, files *config.TLS) (*tls.Certificate, error) {
	if files == nil {
		return nil, nil
	}
	pair, err := readPair(key, files)
	if err != nil {
		return nil, err
	}
	if err := inDate(pair); err != nil && (c == nil || !c.current.Load().Leaf.Equal(pair.Leaf)) {
		return nil, fmt.Errorf("%s.cert_file: %w", key, err)
	}
	return pair, nil
}

// Use presents pair to new connections, and reports whether that is a change. It can
// turn TLS neither on nor off.
func (c *Certificate) Use(pair *tls.Certificate) (changed bool) {
	return c != nil && pair != nil && !slices.EqualFunc(c.current.Swap(pair).Certificate, pair.Certificate, bytes.Equal)
}

// readPair quotes no path, since a key may have been pasted in its place.
func readPair(key string, files *config.TLS) (*tls.Certificate, error) {
	read := func(name, path string) ([]byte, error) {
		data, err := os.ReadFile(path)
		if failure, ok := errors.AsType[*fs.PathError](err); ok {
			err = fmt.Errorf("%s.%s: %w", key, name, failure.Err)
		}
		return bytes.TrimPrefix(data, []byte("\uFEFF")), err
	}
	chain, chainErr := read("cert_file", files.CertFile)
	private, privateErr := read("key_file", files.KeyFile)
	if err := cmp.Or(chainErr, privateErr); err != nil {
		return nil, err
	}
	// The PEM reader passes over a broken block, which would lose an intermediate silently.
	pair, err := tls.X509KeyPair(chain, private)
	if err == nil && len(pair.Certificate) != bytes.Count(chain, []byte("-----BEGIN CERTIFICATE-----")) {
		err = errors.New("a certificate in cert_file is damaged or cut short")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %s", key, strings.TrimPrefix(err.Error(), "tls: "))
	}
	return &pair, nil
}

func inDate(pair *tls.Certificate) error {
	switch now := time.Now(); {
	case now.After(pair.Leaf.NotAfter):
		return errors.New("the certificate expired at " + pair.Leaf.NotAfter.Format(time.RFC3339))
	case now.Before(pair.Leaf.NotBefore):
		return errors.New("the certificate is not valid before " + pair.Leaf.NotBefore.Format(time.RFC3339))
	}
	return nil
}

func certificateChecks(cfg *config.Config) (steps []check.Step) {
	add := func(key string, files *config.TLS) {
		if files != nil {
			steps = append(steps, check.Step{
				Name: key, Remedy: "give PEM files that this user can read: a chain that is in date, leaf first, and its key, unencrypted",
				Try: func(context.Context) (string, error) { return checkCertificate(key, files) },
			})
		}
	}
	if add("tls", cfg.TLS); cfg.Aggregator != nil {
		add("aggregator.tls", cfg.Aggregator.TLS)
	}
	return steps
}

func checkCertificate(key string, files *config.TLS) (string, error) {
	pair, err := readPair(key, files)
	if err == nil {
		err = inDate(pair)
	}
	if err != nil {
		return "", err
	}
	until := pair.Leaf.NotAfter.Format(time.RFC3339)
	if time.Until(pair.Leaf.NotAfter) < expiryNotice {
		return "", check.Warning("the certificate expires at " + until + "; renew it and send SIGHUP")
	}
	return "the certificate matches its key, and is valid until " + until, nil
}

// serverLog takes an http.Server's lines. Any stranger can fail a handshake, so that is no warning.
type serverLog struct{ log *slog.Logger }

func (s serverLog) Write(line []byte) (int, error) {
	level := slog.LevelWarn
	if bytes.HasPrefix(line, []byte("http: TLS handshake error")) || bytes.HasPrefix(line, []byte("http2: ")) && !bytes.Contains(line, []byte("panic")) {
		level = slog.LevelDebug
	}
	s.log.Log(context.Background(), level, strings.TrimSpace(string(line)))
	return len(line), nil
}
