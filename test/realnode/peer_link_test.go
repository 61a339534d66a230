package realnode

import (
	"bytes"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"graphgateway/internal/devnet/ports"
)

// Link is the TCP proxy between a node and its database.
type Link struct {
	t    testing.TB
	port *ports.Port
	hold atomic.Pointer[hold]
}

type hold struct {
	text     []byte
	catch    func()
	released chan struct{}
}

func startLink(t testing.TB, target int) *Link {
	t.Helper()
	port, err := ports.Listen(0)
	if err != nil {
		t.Fatal(err)
	}
	l := &Link{t: t, port: port}
	var relays sync.WaitGroup
	relays.Go(func() {
		for {
			node, err := port.Accept()
			if err != nil {
				return
			}
			relays.Go(func() { l.relay(node, target) })
		}
	})
	t.Cleanup(func() {
		_ = port.Close()
		relays.Wait()
	})
	return l
}

func (l *Link) number() int { return l.port.Addr().(*net.TCPAddr).Port }

// SetCut drops all connections and refuses new ones, or takes them again.
func (l *Link) SetCut(cut bool) {
	l.t.Helper()
	if err := l.port.Switch(!cut); err != nil {
		l.t.Fatal(err)
	}
}

// Hold keeps back the statements that contain text until release is called, which
// stops one query or one deployment's writes. caught is closed at the first of them.
func (l *Link) Hold(text string) (caught <-chan struct{}, release func()) {
	first := make(chan struct{})
	h := &hold{[]byte(text), sync.OnceFunc(func() { close(first) }), make(chan struct{})}
	l.hold.Store(h)
	return first, sync.OnceFunc(func() { close(h.released) })
}

func (l *Link) relay(node net.Conn, target int) {
	defer node.Close()
	database, err := net.Dial("tcp", loopback(target))
	if err != nil {
		return
	}
	var replies sync.WaitGroup
	replies.Go(func() {
		_, _ = io.Copy(node, database)
		_ = node.Close()
	})
	defer replies.Wait()
	defer database.Close()
	buffer := make([]byte, 64<<10)
	for {
		n, err := node.Read(buffer)
		if err != nil {
			return
		}
		if h := l.hold.Load(); h != nil && bytes.Contains(buffer[:n], h.text) {
			h.catch()
			select {
			case <-h.released:
			case <-l.t.Context().Done():
			}
		}
		if _, err := database.Write(buffer[:n]); err != nil {
			return
		}
	}
}
