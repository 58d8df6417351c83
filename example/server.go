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

func listen(opts options) (net.Listener, error) {
	config, err := tlsConfig(opts)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", opts.addr)
	switch {
	case err != nil:
		return nil, fmt.Errorf("-addr: %w", err)
	case config != nil:
		return tls.NewListener(listener, config), nil
	}
	return listener, nil
}

// tlsConfig returns nil for plain HTTP.
func tlsConfig(opts options) (*tls.Config, error) {
	if opts.tlsCert == "" {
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
	return &tls.Config{Certificates: []tls.Certificate{certificate}, NextProtos: []string{"h2", "http/1.1"}}, nil
}

// readPEM undoes what editors and shells do to a file. PEM is ASCII, so dropping all else removes
// a byte order mark, and turns UTF-16 back into plain text.
func readPEM(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	text = slices.DeleteFunc(text, func(c byte) bool { return c == 0 || c > unicode.MaxASCII })
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text))), err
}

func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil { // browsers hold connections that they never use
		return server.Close()
	}
	return nil
}
