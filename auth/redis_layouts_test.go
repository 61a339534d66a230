package auth

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"graphgateway/internal/testkit/porttest"
	"graphgateway/internal/testkit/redistest"
)

// These tests need a real redis-server, and skip without one.

func admin(t *testing.T, server *redistest.Server, password string) *redis.Client {
	t.Helper()
	client := redis.NewClient(&redis.Options{Addr: server.Addr(), Password: password})
	t.Cleanup(func() { client.Close() })
	return client
}

func hostAndPort(server *redistest.Server) string { return strings.Replace(server.Addr(), ":", " ", 1) }

func TestRedisSentinelFailover(t *testing.T) {
	t.Parallel()
	master := redistest.StartReal(t, "requirepass p/w", "repl-diskless-sync-delay 0")
	standby := redistest.StartReal(t, "requirepass p/w", "masterauth p/w", "replicaof "+hostAndPort(master))
	standbyAdmin := admin(t, standby, "p/w")
	eventually(t, "the standby follows", func() bool {
		return strings.Contains(standbyAdmin.Info(t.Context(), "replication").Val(), "master_link_status:up")
	})
	sentinel := redistest.StartSentinel(t, "requirepass watch", "sentinel monitor limits "+hostAndPort(master)+" 1",
		"sentinel auth-pass limits p/w", "sentinel down-after-milliseconds limits 2000", "sentinel failover-timeout limits 5000")
	sentinelAdmin := admin(t, sentinel, "watch")
	eventually(t, "the sentinel knows the standby", func() bool {
		return strings.Contains(sentinelAdmin.Do(t.Context(), "sentinel", "replicas", "limits").String(), "master-link-status:ok")
	})

	options := sharing("redis+sentinel://:p%2Fw@" + sentinel.Addr() + "/limits/2?sentinel_password=watch")
	s, _ := run(t, options)
	mustSpend(t, grant(t, s, keyA), 10)
	awaitSpend(t, options, 10)
	master.Kill()
	mustSpend(t, grant(t, s, keyA), 5)
	awaitSpend(t, options, 15)
}

func TestRedisCluster(t *testing.T) {
	t.Parallel()
	var nodes []*redis.Client
	var addresses []string
	for i, slots := range [][2]int{{0, 5000}, {5001, 10_000}, {10_001, 16_383}} {
		bus := porttest.Reserve(t)
		server := redistest.StartReal(t, "cluster-enabled yes", fmt.Sprint("cluster-port ", bus))
		nodes, addresses = append(nodes, admin(t, server, "")), append(addresses, server.Addr())
		host, port, _ := net.SplitHostPort(server.Addr())
		if err := nodes[i].ClusterAddSlotsRange(t.Context(), slots[0], slots[1]).Err(); err != nil {
			t.Fatal(err)
		}
		if err := nodes[0].Do(t.Context(), "cluster", "meet", host, port, bus).Err(); err != nil {
			t.Fatal(err)
		}
	}
	for _, node := range nodes {
		eventually(t, "the cluster has formed", func() bool {
			return strings.Contains(node.ClusterInfo(t.Context()).Val(), "cluster_state:ok")
		})
	}

	options := Options{RedisURL: "redis+cluster://" + strings.Join(addresses[:2], ","), Defaults: Limits{MonthlyCap: 100, RatePerCaller: 5}}
	for n := range 30 {
		options.Fixed = append(options.Fixed, Key{Key: numberedKey(n)})
	}
	spender, _ := run(t, options)
	observer, _ := run(t, options)
	for _, key := range options.Fixed {
		admitted(grant(t, spender, key.Key), visitor, 1)
		mustSpend(t, grant(t, spender, key.Key), 7)
	}
	for _, key := range options.Fixed {
		eventually(t, "the other replica sees the query", func() bool { return grant(t, observer, key.Key).Usage().Queries == 1 })
	}
	for i, node := range nodes {
		if len(node.Keys(t.Context(), "*:tallies").Val()) == 0 {
			t.Errorf("node %d holds no account", i)
		}
	}
}

func TestRedisOverMutualTLS(t *testing.T) {
	t.Parallel()
	certificate, key := selfSigned(t)
	port := porttest.Reserve(t)
	redistest.StartReal(t, fmt.Sprint("tls-port ", port), "tls-cert-file "+certificate, "tls-key-file "+key, "tls-ca-cert-file "+certificate)
	address := fmt.Sprintf("rediss://127.0.0.1:%d?%s", port, url.Values{"tls_cert_file": {certificate}, "tls_key_file": {key}}.Encode())
	if _, err := CheckRedis(t.Context(), sharing(address)); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("a certificate from an unknown authority: %v", err)
	}
	options := sharing(address + "&tls_ca_file=" + url.QueryEscape(certificate))
	s, _ := run(t, options)
	mustSpend(t, grant(t, s, keyA), 10)
	awaitSpend(t, options, 10)
}

func selfSigned(t *testing.T) (certificateFile, keyFile string) {
	t.Helper()
	write := func(kind string, der []byte, err error) string {
		path := filepath.Join(t.TempDir(), "file.pem")
		if err == nil {
			err = os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
		return path
	}
	public, private, _ := ed25519.GenerateKey(rand.Reader)
	template := &x509.Certificate{IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	template.Subject.CommonName = "test"
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	certificateFile = write("CERTIFICATE", certificate, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	return certificateFile, write("PRIVATE KEY", key, err)
}
