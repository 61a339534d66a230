package httppool

import (
	"bufio"
	"fmt"
	"math"
	"net"
	"time"
)

// maxHeadBytes bounds a reply's headers, with those of any interim replies.
const maxHeadBytes = 32 << 10

var errHeadTooLarge = fmt.Errorf("the reply's headers are larger than %d bytes", maxHeadBytes)

// conn is one connection. Its watcher owns the reading side until it sends on
// replied, and a request owns it from then until it sends on reusable.
type conn struct {
	pool   *Pool
	origin origin
	host   string   // for the Host header
	stream net.Conn // the socket, or TLS over it
	close  func()   // closes the socket, which unlike closing TLS never waits for the server

	retireAt time.Time // it is not kept after this

	in       *bufio.Reader
	readable int64 // bytes that may still be read
	broken   bool  // TLS can give its last bytes and its end together
	replied  chan error
	reusable chan bool

	idleSince time.Time // zero while in use; the pool's mutex guards it
}

// Read is the source of c.in.
func (c *conn) Read(p []byte) (int, error) {
	if c.readable <= 0 {
		return 0, errHeadTooLarge
	}
	n, err := c.stream.Read(p[:min(int64(len(p)), c.readable)])
	c.readable, c.broken = c.readable-int64(n), c.broken || err != nil
	return n, err
}

func (c *conn) endHead() { c.readable = math.MaxInt64 }

// watch waits for the first byte of each reply, and so notices when the server
// closes an idle connection.
func (c *conn) watch() {
	for {
		_, err := c.in.Peek(1)
		if c.pool.evict(c) {
			c.close()
			return
		}
		if c.replied <- err; err != nil || !<-c.reusable {
			return
		}
	}
}

// release ends a request's use of the connection.
func (c *conn) release(reusable bool) {
	if reusable {
		c.readable = maxHeadBytes
		// Listed before the watcher goes on, so that a close cannot fall between the two.
		reusable = !c.broken && c.in.Buffered() == 0 && c.pool.keep(c)
	}
	if !reusable {
		c.close()
	}
	c.reusable <- reusable
}
