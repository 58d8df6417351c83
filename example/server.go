package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"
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

// readPEM drops the byte order mark that some editors write, which would hide the first block.
func readPEM(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	return bytes.TrimPrefix(text, []byte("\uFEFF")), err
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
