// Command example is a small application built on sessiongate. It has registration, passwords,
// TOTP and recovery codes, sudo mode, a list of sessions and, over HTTPS, device binding.
//
// Start reading at app.go, which sets the library up, routes.go, which puts a gate on each route,
// and login.go, which connects the login flow to the accounts. Most of the other files hold what
// any application has to bring: accounts, the checking of secrets, and pages.
//
// The command reads two environment variables:
//
//	SESSIONGATE_SECRETS      cookie secrets, separated by commas, the newest first
//	SESSIONGATE_ADMIN_TOKEN  the bearer token that turns the admin API on
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, slog.Default())
	stop()

	if err != nil {
		fmt.Fprintln(os.Stderr, "example:", err)
		os.Exit(1)
	}
}

// run serves the application until ctx is canceled. It prints its address and the demo account to out.
func run(ctx context.Context, args []string, out io.Writer, log *slog.Logger) error {
	opts, err := parseOptions(args, out)
	if errors.Is(err, flag.ErrHelp) {
		return nil
	}
	if err != nil {
		return err
	}

	data, err := openStorage(ctx, opts.redisURL)
	if err != nil {
		return err
	}
	defer data.close()

	listener, err := listen(opts)
	if err != nil {
		return err
	}
	defer listener.Close()

	a, err := newApp(ctx, opts, data, listener.Addr(), log)
	if err != nil {
		return err
	}

	demo, err := a.accounts.seedDemo(ctx)
	if err != nil {
		return err
	}

	printBanner(out, opts, listener.Addr(), demo)
	return serve(ctx, listener, a.routes(opts.adminToken))
}

// printBanner prints any warnings about the set-up, the address to open, and the demo account.
func printBanner(out io.Writer, opts options, addr net.Addr, demo string) {
	if opts.secrets == "" {
		fmt.Fprintln(out, "SESSIONGATE_SECRETS is not set: using a random secret, kept beside the accounts.")
	}
	if !opts.usesTLS() && !isLoopback(addr) {
		fmt.Fprintln(out, "This address is not loopback, so cookies are Secure: "+
			"use -tls-cert, or put a TLS proxy in front.")
	}

	scheme := "http"
	if opts.usesTLS() {
		scheme = "https"
	}
	fmt.Fprintf(out, "Listening on %s://%s\n%s", scheme, addr, demo)
}
