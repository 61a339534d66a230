package kafkatest

import (
	"net"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
)

// Embedded is kfake behind a listener that can be switched off.
type Embedded struct {
	// Cluster lets a test inject faults.
	Cluster *kfake.Cluster

	t    testing.TB
	gate *gate
}

// NewEmbedded starts an embedded broker.
func NewEmbedded(t testing.TB, options ...kfake.Opt) *Embedded {
	t.Helper()
	e := &Embedded{t: t}
	listen := kfake.ListenFn(func(network, address string) (net.Listener, error) {
		listener, err := net.Listen(network, address)
		e.gate = &gate{Listener: listener, open: map[*gatedConn]bool{}}
		return e.gate, err
	})
	e.Cluster = newCluster(t, append(options, listen)...)
	return e
}

func newCluster(t testing.TB, options ...kfake.Opt) *kfake.Cluster {
	t.Helper()
	cluster, err := kfake.NewCluster(append([]kfake.Opt{
		kfake.NumBrokers(1), kfake.AllowAutoTopicCreation(), kfake.DefaultNumPartitions(3), kfake.GroupMinSessionTimeout(1),
	}, options...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cluster.Close)
	return cluster
}

// Addr implements Broker.
func (e *Embedded) Addr() string { return e.gate.Addr().String() }

// SASLAddr implements Broker with a new cluster, as kfake demands a login on all ports or none.
func (e *Embedded) SASLAddr() string {
	return newCluster(e.t, kfake.EnableSASL(),
		kfake.Superuser("PLAIN", User, Password),
		kfake.Superuser("SCRAM-SHA-256", User, Password),
		kfake.Superuser("SCRAM-SHA-512", User, Password)).ListenAddrs()[0]
}

// Stop implements Broker. The port stays bound, so that nothing else can take it.
func (e *Embedded) Stop() { e.gate.setShut(true) }

// Start implements Broker.
func (e *Embedded) Start() { e.gate.setShut(false) }
