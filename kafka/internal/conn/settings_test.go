package conn

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"graphgateway/internal/testkit/kafkatest"
)

// parse reads settings written as "name=value;name=value".
func parse(text string) (Settings, []string, error) {
	values := map[string]string{}
	for entry := range strings.SplitSeq(text, ";") {
		name, value, _ := strings.Cut(entry, "=")
		values[name] = value
	}
	return ParseSettings(values)
}

func TestSettings(t *testing.T) {
	settings, warnings, err := parse("metadata.broker.list=SASL_SSL://a:1, b,[::1];client.id=me;queue.buffering.max.ms=0.5;acks=1;group.id=g;" +
		"security.protocol=sasl_ssl;sasl.mechanism=SCRAM-SHA-256;sasl.username=u;sasl.password=hunter2;ssl.key.location=")
	check(t, err)
	if settings.String() != "a:1,b:9092,[::1]:9092" || settings.clientID != "me" || settings.Linger != 500*time.Microsecond || settings.tls == nil {
		t.Errorf("got %#v", settings)
	}
	if len(warnings) != 2 || !strings.HasPrefix(warnings[0], "kafka.acks") || !strings.HasPrefix(warnings[1], "kafka.group.id") {
		t.Errorf("warnings: %q", warnings)
	}
	if printed := fmt.Sprintf("%v %+v %#v", settings, settings, settings); strings.Contains(printed, "hunter2") {
		t.Errorf("printed the password: %s", printed)
	}
	if settings, warnings, err := parse("bootstrap.servers=;sasl.password=hunter2"); err != nil || settings.Enabled() || len(warnings) != 1 {
		t.Errorf("with no broker: %v, %q, %v", settings, warnings, err)
	}
}

func TestBadSettings(t *testing.T) {
	const login = "security.protocol=sasl_ssl;sasl.username=u;sasl.password=hunter2;"
	for text, want := range map[string]string{
		"bootstrap.servers=u:hunter2@host:1":                "kafka.bootstrap.servers: entry 1 is not host:port",
		"bootstrap.servers=ssl://host:1":                    "differs from kafka.security.protocol",
		"security.protocol=tls":                             `kafka.security.protocol: "tls" is not`,
		"compression.type=brotli":                           `kafka.compression.type: "brotli" is not`,
		"linger.ms=NaN":                                     "kafka.linger.ms",
		"linger.ms=1;queue.buffering.max.ms=2":              "contradicts kafka.linger.ms",
		"bootstrap.servers=a;session.timeout.ms=1":          "session timeout",
		"ssl.crl.location=/crl":                             "kafka.ssl.crl.location: this security setting is not supported",
		"sasl.oauthbearer.client.secret=hunter2":            "not supported",
		login:                                               `"GSSAPI" is not supported`,
		login + "sasl.mechanism=OAUTHBEARER":                `"OAUTHBEARER" is not supported`,
		"security.protocol=sasl_ssl;sasl.mechanism=PLAIN":   "both needed",
		"security.protocol=ssl;ssl.ca.location=/no/hunter2": "kafka.ssl.ca.location: cannot read",
		"security.protocol=ssl;ssl.ca.pem=junk":             "kafka.ssl.ca.pem: holds no PEM certificate",
		"security.protocol=ssl;ssl.key.pem=hunter2":         "must be a PEM certificate and its key",
		"security.protocol=ssl;ssl.key.pem=BEGIN ENCRYPTED": "an encrypted key is not supported",
	} {
		if _, _, err := parse(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzSettings(f *testing.F) {
	f.Add("ssl://a:1, [::1]", "ssl", "0.5")
	f.Fuzz(func(t *testing.T, brokers, protocol, linger string) {
		settings, _, err := ParseSettings(map[string]string{"bootstrap.servers": brokers, "security.protocol": protocol, "linger.ms": linger})
		if err != nil && settings.Enabled() || settings.Linger < 0 {
			t.Fatalf("got %#v, %v", settings, err)
		}
	})
}

// selfSigned writes cert.pem and key.pem for an address into a new directory.
func selfSigned(t *testing.T, ip string) (dir string, cert tls.Certificate) {
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.ParseIP(ip)}}
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, public, private))})
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})
	dir = t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "cert.pem"), certPEM, 0o600))
	check(t, os.WriteFile(filepath.Join(dir, "key.pem"), keyPEM, 0o600))
	return dir, must(tls.X509KeyPair(certPEM, keyPEM))
}

func TestTLS(t *testing.T) {
	t.Parallel()
	clientDir, clientCert := selfSigned(t, "127.0.0.1")
	clients := x509.NewCertPool()
	clients.AddCert(clientCert.Leaf)
	start := func(ip string) (addr, dir string) {
		dir, cert := selfSigned(t, ip)
		config := &tls.Config{Certificates: []tls.Certificate{cert}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: clients}
		return kafkatest.NewEmbedded(t, kfake.TLS(config)).Addr(), dir
	}
	right, rightCA := start("127.0.0.1")
	misnamed, misnamedCA := start("127.0.0.2")
	for name, test := range map[string]struct {
		addr, ca string
		more     []string
		works    bool
	}{
		"file":                 {right, rightCA + "/cert.pem", nil, true},
		"directory":            {right, rightCA, nil, true},
		"wrong authority":      {right, misnamedCA, nil, false},
		"wrong name":           {misnamed, misnamedCA, nil, false},
		"name unchecked":       {misnamed, misnamedCA, []string{"ssl.endpoint.identification.algorithm", "none"}, true},
		"chain still checked":  {misnamed, rightCA, []string{"ssl.endpoint.identification.algorithm", "none"}, false},
		"nothing checked":      {misnamed, rightCA, []string{"enable.ssl.certificate.verification", "false"}, true},
		"no client's identity": {right, rightCA, []string{"ssl.certificate.location", "", "ssl.key.location", ""}, false},
	} {
		settings := settingsFor(t, test.addr, append([]string{"security.protocol", "ssl", "ssl.ca.location", test.ca,
			"ssl.certificate.location", clientDir + "/cert.pem", "ssl.key.location", clientDir + "/key.pem"}, test.more...)...)
		if summary, err := settings.Ping(kafkatest.Context(t)); (err == nil) != test.works {
			t.Errorf("%s: got %q, %v", name, summary, err)
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// settingsFor takes an address, then further settings as names and values.
func settingsFor(t testing.TB, addr string, more ...string) Settings {
	t.Helper()
	values := map[string]string{"bootstrap.servers": addr, "linger.ms": "1"}
	for i := 0; i < len(more); i += 2 {
		values[more[i]] = more[i+1]
	}
	settings, _, err := ParseSettings(values)
	check(t, err)
	return settings
}
