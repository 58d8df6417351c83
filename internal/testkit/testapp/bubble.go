package testapp

import (
	"context"
	"net"
	"net/http"
	"testing"

	"github.com/sessiongate/sessiongate/middleware"
)

// NewInBubble is New for testing/synctest, whose clock stands still while anything
// waits on a socket. Server and client are real, and talk through pipes.
func NewInBubble(t testing.TB, cfg middleware.Config) *App {
	t.Helper()
	return ServeInBubble(t, newManager(t, cfg))
}

// ServeInBubble is NewInBubble for a Manager that the test has made.
func ServeInBubble(t testing.TB, m *middleware.Manager) *App {
	a := build(t, m)
	l := &pipeListener{make(chan net.Conn), make(chan struct{})}
	server := &http.Server{Handler: a.Load(a.Mux)}
	go func() { _ = server.Serve(l) }()
	transport := &http.Transport{DialContext: l.dial}
	t.Cleanup(func() {
		transport.CloseIdleConnections()
		_ = server.Close()
	})
	a.URL, a.client.Transport = "http://app.test", transport
	return a
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (l *pipeListener) dial(context.Context, string, string) (net.Conn, error) {
	client, server := net.Pipe()
	select {
	case l.conns <- server:
		return client, nil
	case <-l.closed: // a spare dial can outlast the requests that caused it
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	close(l.closed)
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{} }
