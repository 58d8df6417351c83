package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"
	"unicode"
)

const (
	readHeaderTimeout = 10 * time.Second
	idleTimeout       = time.Minute

	// shutdownTimeout is how long requests have to finish when the server stops.
	shutdownTimeout = 2 * time.Second
)

// listen opens the address in opts, with TLS if opts name a certificate.
func listen(opts options) (net.Listener, error) {
	config, err := tlsConfig(opts)
	if err != nil {
		return nil, err
	}

	listener, err := net.Listen("tcp", opts.addr)
	if err != nil {
		return nil, fmt.Errorf("-addr: %w", err)
	}

	if config == nil {
		return listener, nil
	}
	return tls.NewListener(listener, config), nil
}

// isLoopback reports whether the address of a TCP listener can be reached only from this machine.
func isLoopback(addr net.Addr) bool {
	return addr.(*net.TCPAddr).IP.IsLoopback()
}

// tlsConfig loads the certificate that opts name. It returns nil for plain HTTP.
func tlsConfig(opts options) (*tls.Config, error) {
	if !opts.usesTLS() {
		return nil, nil
	}

	certPEM, err := readPEM(opts.tlsCert)
	if err != nil {
		return nil, fmt.Errorf("-tls-cert: %w", err)
	}

	keyPEM, err := readPEM(opts.tlsKey)
	if err != nil {
		return nil, fmt.Errorf("-tls-key: %w", err)
	}

	certificate, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return nil, fmt.Errorf("-tls-cert and -tls-key: %w", err)
	}

	return &tls.Config{
		Certificates: []tls.Certificate{certificate},
		NextProtos:   []string{"h2", "http/1.1"},
	}, nil
}

// readPEM reads a PEM file, and undoes the changes of encoding that editors and shells make.
func readPEM(path string) ([]byte, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}

	// PEM is ASCII. Dropping NUL and everything outside ASCII removes a byte order mark, and turns
	// UTF-16 back into plain text.
	content = slices.DeleteFunc(content, func(c byte) bool {
		return c == 0 || c > unicode.MaxASCII
	})

	lineEndings := strings.NewReplacer("\r\n", "\n", "\r", "\n")
	return []byte(lineEndings.Replace(string(content))), nil
}

// serve serves handler until the listener fails or ctx is canceled.
func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: readHeaderTimeout,
		IdleTimeout:       idleTimeout,
	}

	failed := make(chan error, 1)
	go func() {
		failed <- server.Serve(listener)
	}()

	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	shutdownCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTimeout)
	defer cancel()

	if err := server.Shutdown(shutdownCtx); err != nil {
		// Browsers open connections that they never use, and Shutdown waits for those too.
		return server.Close()
	}
	return nil
}
