package redistest

import (
	"bytes"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit"
)

// Proxy is a TCP proxy to one Redis server that can delay, lose and hold replies.
type Proxy struct {
	Addr string

	mu              sync.Mutex
	conns           map[*proxyConn]struct{}
	delay, subDelay time.Duration
	trap            *trap
	requests        int
	intercept       Interceptor
}

type proxyConn struct {
	client, server   net.Conn
	subscriber, mute bool
	dropped          atomic.Bool
	trap             *trap // for its next reply
}

// trap catches the reply to the next request that contains match.
type trap struct {
	match           []byte
	caught, release chan struct{}
	lose            bool
}

// NewProxy listens until the test ends.
func NewProxy(t testing.TB, target string) *Proxy {
	l := testkit.Listen(t)
	p := &Proxy{Addr: l.Addr().String(), conns: map[*proxyConn]struct{}{}}
	t.Cleanup(func() {
		_ = l.Close()
		p.each((*proxyConn).close)
	})
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				_ = client.Close()
				continue
			}
			c := &proxyConn{client: client, server: server}
			p.locked(func() { p.conns[c] = struct{}{} })
			go p.forwardRequests(c)
			go p.forwardReplies(c)
		}
	}()
	return p
}

// Delay holds back replies on ordinary connections and on subscribed ones.
func (p *Proxy) Delay(ordinary, subscribed time.Duration) {
	p.locked(func() { p.delay, p.subDelay = ordinary, subscribed })
}

// MuteSubscribers drops everything sent to today's subscribed connections, silently.
func (p *Proxy) MuteSubscribers() { p.each(func(c *proxyConn) { c.mute = c.mute || c.subscriber }) }

// MuteAll does the same to all of today's connections.
func (p *Proxy) MuteAll() { p.each(func(c *proxyConn) { c.mute = true }) }

// KillSubscribers closes the subscribed connections.
func (p *Proxy) KillSubscribers() {
	p.each(func(c *proxyConn) {
		if c.subscriber {
			c.close()
		}
	})
}

// HoldReply keeps back the reply to the next request that contains match.
func (p *Proxy) HoldReply(match string) (caught <-chan struct{}, release func()) {
	t := &trap{match: []byte(match), caught: make(chan struct{}), release: make(chan struct{})}
	p.locked(func() { p.trap = t })
	return t.caught, sync.OnceFunc(func() { close(t.release) })
}

// LoseReply is HoldReply, but on release it cuts the connection, so go-redis retries.
func (p *Proxy) LoseReply(match string) (caught <-chan struct{}, release func()) {
	caught, release = p.HoldReply(match)
	p.locked(func() { p.trap.lose = true })
	return caught, release
}

// Interceptor sees each write of a client. It may take its time, and may return an answer
// to give in Redis's place.
type Interceptor func(request []byte) (answer string)

// Intercept sets the Interceptor, or with nil removes it.
func (p *Proxy) Intercept(fn Interceptor) { p.locked(func() { p.intercept = fn }) }

// HoldRequest keeps back the next request that contains match. On release Redis gets it,
// whatever has become of its client.
func (p *Proxy) HoldRequest(match string) (caught <-chan struct{}, release func()) {
	held, released := make(chan struct{}), make(chan struct{})
	var taken atomic.Bool
	p.Intercept(func(request []byte) string {
		if bytes.Contains(request, []byte(match)) && !taken.Swap(true) {
			close(held)
			<-released
		}
		return ""
	})
	return held, sync.OnceFunc(func() { close(released) })
}

// DropSubscribers closes Redis's ends of today's subscriptions, and does not tell the clients.
func (p *Proxy) DropSubscribers() {
	p.each(func(c *proxyConn) {
		if c.subscriber {
			c.dropped.Store(true)
			_ = c.server.Close()
		}
	})
}

// HangUp closes the clients' ends of today's connections.
func (p *Proxy) HangUp() { p.each(func(c *proxyConn) { _ = c.client.Close() }) }

// Requests counts the clients' writes: round trips, when they come one at a time.
func (p *Proxy) Requests() (n int) {
	p.locked(func() { n = p.requests })
	return n
}

func (p *Proxy) forwardRequests(c *proxyConn) {
	defer c.close()
	for buf := make([]byte, 64<<10); ; {
		n, err := c.client.Read(buf)
		if err != nil {
			return
		}
		var intercept Interceptor
		p.locked(func() {
			intercept = p.intercept
			p.requests++
			c.subscriber = c.subscriber || bytes.Contains(buf[:n], []byte("\r\nsubscribe\r\n"))
			if p.trap != nil && bytes.Contains(buf[:n], p.trap.match) {
				c.trap, p.trap = p.trap, nil
			}
		})
		if intercept != nil {
			if answer := intercept(buf[:n]); answer != "" {
				_, _ = io.WriteString(c.client, answer)
				continue
			}
		}
		if _, err := c.server.Write(buf[:n]); err != nil {
			return
		}
	}
}

func (p *Proxy) forwardReplies(c *proxyConn) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	queue := make(chan chunk, 4096)
	defer close(queue)
	go func() {
		for next := range queue {
			time.Sleep(time.Until(next.due))
			_, _ = c.client.Write(next.data)
		}
		if !c.dropped.Load() {
			c.close()
		}
		p.locked(func() { delete(p.conns, c) })
	}()
	for buf := make([]byte, 64<<10); ; {
		n, err := c.server.Read(buf)
		if err != nil {
			return
		}
		var (
			t     *trap
			mute  bool
			delay time.Duration
		)
		p.locked(func() {
			t, c.trap, mute, delay = c.trap, nil, c.mute, p.delay
			if c.subscriber {
				delay = p.subDelay
			}
		})
		if t != nil {
			close(t.caught)
			if <-t.release; t.lose {
				return
			}
		}
		if !mute {
			queue <- chunk{bytes.Clone(buf[:n]), time.Now().Add(delay)}
		}
	}
}

func (p *Proxy) locked(fn func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fn()
}

func (p *Proxy) each(fn func(*proxyConn)) {
	p.locked(func() {
		for c := range p.conns {
			fn(c)
		}
	})
}

func (c *proxyConn) close() {
	_ = c.client.Close()
	_ = c.server.Close()
}
