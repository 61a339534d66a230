// Package certtest writes self-signed certificates for 127.0.0.1, and trusts them.
package certtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Files are a certificate and its key. They marshal as a config's tls.
type Files struct {
	Cert string `json:"cert_file"`
	Key  string `json:"key_file"`

	roots *x509.CertPool
}

// New issues a certificate named "first", for 90 days.
func New(t testing.TB) *Files {
	t.Helper()
	dir := t.TempDir()
	f := &Files{filepath.Join(dir, "chain.pem"), filepath.Join(dir, "key.pem"), x509.NewCertPool()}
	f.Issue(t, "first", 90*24*time.Hour)
	return f
}

// Issue overwrites the files. A negative life gives a certificate that has expired.
func (f *Files) Issue(t testing.TB, name string, life time.Duration) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	leaf := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(min(life, 0) - time.Hour), NotAfter: time.Now().Add(life),
	}
	der, certErr := x509.CreateCertificate(rand.Reader, leaf, leaf, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	chain := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	if err := errors.Join(certErr, keyErr, os.WriteFile(f.Cert, chain, 0o600),
		os.WriteFile(f.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600)); err != nil {
		t.Fatal(err)
	}
	f.roots.AppendCertsFromPEM(chain)
}

// Client trusts every certificate issued so far.
func (f *Files) Client() *tls.Config { return &tls.Config{RootCAs: f.roots.Clone()} }
