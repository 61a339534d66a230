package conn

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"
)

func (p *settingsParser) security() (*tls.Config, sasl.Mechanism) {
	protocol := p.take("security.protocol")
	word := protocol.word()
	if !slices.Contains([]string{"", "plaintext", "ssl", "sasl_plaintext", "sasl_ssl"}, word) {
		p.fail(protocol.name, "%q is not plaintext, ssl, sasl_plaintext or sasl_ssl", protocol.value)
	}
	return p.tlsConfig(word == "ssl" || word == "sasl_ssl"), p.saslMechanism(word == "sasl_plaintext" || word == "sasl_ssl")
}

// unused warns, as librdkafka does, of settings that the protocol leaves out.
func (p *settingsParser) unused(layer string, settings ...setting) {
	for _, s := range settings {
		if s.name != "" {
			p.warn(s.name, "ignored: kafka.security.protocol does not use "+layer)
		}
	}
}

func (p *settingsParser) saslMechanism(enabled bool) sasl.Mechanism {
	mechanism, user, password := p.take("sasl.mechanism", "sasl.mechanisms"), p.take("sasl.username"), p.take("sasl.password")
	if !enabled {
		p.unused("SASL", mechanism, user, password)
		return nil
	}
	if user.value == "" || password.value == "" {
		p.fail("sasl.username", "it and kafka.sasl.password are both needed for SASL")
	}
	switch mechanism.word() {
	case "plain":
		return plain.Auth{User: user.value, Pass: password.value}.AsMechanism()
	case "scram-sha-256":
		return scram.Auth{User: user.value, Pass: password.value}.AsSha256Mechanism()
	case "scram-sha-512":
		return scram.Auth{User: user.value, Pass: password.value}.AsSha512Mechanism()
	}
	p.fail("sasl.mechanism", "%q is not supported: use PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512", cmp.Or(mechanism.value, "GSSAPI"))
	return nil
}

func (p *settingsParser) tlsConfig(enabled bool) *tls.Config {
	var (
		caFile, caText     = p.take("ssl.ca.location"), p.take("ssl.ca.pem")
		certFile, certText = p.take("ssl.certificate.location"), p.take("ssl.certificate.pem")
		keyFile, keyText   = p.take("ssl.key.location"), p.take("ssl.key.pem")
		keyPassword        = p.take("ssl.key.password") // a key that needs it is refused below
		verify             = p.take("enable.ssl.certificate.verification")
		identify           = p.take("ssl.endpoint.identification.algorithm")
	)
	if !enabled {
		p.unused("TLS", caFile, caText, certFile, certText, keyFile, keyText, keyPassword, verify, identify)
		return nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if caFile.value == "probe" { // librdkafka's word for the system's roots
		caFile = setting{}
	}
	if name, authorities := p.pem(caFile, caText); name != "" {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(authorities) {
			p.fail(name, "holds no PEM certificate")
		}
	}
	certName, cert := p.pem(certFile, certText)
	keyName, key := p.pem(keyFile, keyText)
	if bytes.Contains(key, []byte("ENCRYPTED")) {
		p.fail(keyName, "an encrypted key is not supported: decrypt it with `openssl pkey`")
	} else if certName != "" || keyName != "" {
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			p.fail("ssl.certificate.location", "it and kafka.ssl.key.location must be a PEM certificate and its key: %v", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	p.verification(config, verify, identify)
	return config
}

// pem returns what a file, a directory of files or the setting's own text
// holds, and the name of the setting that gave it.
func (p *settingsParser) pem(location, text setting) (name string, data []byte) {
	if location.name == "" {
		return text.name, []byte(text.value)
	}
	if text.name != "" {
		p.fail(text.name, "cannot be set together with kafka.%s", location.name)
	}
	if entries, err := os.ReadDir(location.value); err == nil {
		for _, entry := range entries {
			content, _ := os.ReadFile(filepath.Join(location.value, entry.Name())) // it may hold other things too
			data = append(append(data, content...), '\n')
		}
		return location.name, data
	}
	data, err := os.ReadFile(location.value)
	if err != nil {
		// Without the path: a key may have been pasted in its place.
		p.fail(location.name, "cannot read the file: %v", errors.Unwrap(err))
		return "", nil
	}
	return location.name, bytes.TrimPrefix(data, []byte("\uFEFF"))
}

func (p *settingsParser) verification(config *tls.Config, verify, identify setting) {
	switch identify.word() {
	case "", "https":
	case "none":
		config.InsecureSkipVerify = true
		config.VerifyConnection = func(state tls.ConnectionState) error { return verifyChain(state, config.RootCAs) }
	default:
		p.fail(identify.name, "%q is not https or none", identify.value)
	}
	switch verify.word() {
	case "", "true", "t", "1":
	case "false", "f", "0":
		config.InsecureSkipVerify, config.VerifyConnection = true, nil
		p.warn(verify.name, "the broker's certificate is not checked")
	default:
		p.fail(verify.name, "%q is not true or false", verify.value)
	}
}

// verifyChain checks everything about a certificate but its host name.
func verifyChain(state tls.ConnectionState, roots *x509.CertPool) error {
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
	for _, cert := range state.PeerCertificates[1:] {
		options.Intermediates.AddCert(cert)
	}
	_, err := state.PeerCertificates[0].Verify(options)
	return err
}
