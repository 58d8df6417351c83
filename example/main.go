// Command example is a small application built on sessiongate: registration, a
// password, TOTP and lookup codes, sudo mode, a list of sessions and, over HTTPS, device binding.
//
// Every call to the library goes through the field app.sessions or the packages
// middleware, login, oryapi and store; routes.go and login.go show most of them. The rest is
// what an application brings: accounts, the checking of secrets, and pages.
//
// It reads two environment variables:
//
//	SESSIONGATE_SECRETS      cookie secrets, separated by commas, the newest first
//	SESSIONGATE_ADMIN_TOKEN  the bearer token that turns the admin API on
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/draft"
	"github.com/sessiongate/sessiongate/middleware/login"
)

type options struct {
	addr, redisURL      string
	privilegedMaxAge    time.Duration
	tlsCert, tlsKey     string
	secrets, adminToken string
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, slog.Default())
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "example:", err)
		os.Exit(1)
	}
}

func parseOptions(args []string, out io.Writer) (options, error) {
	opts := options{secrets: os.Getenv("SESSIONGATE_SECRETS"), adminToken: os.Getenv("SESSIONGATE_ADMIN_TOKEN")}
	flags := flag.NewFlagSet("example", flag.ContinueOnError)
	flags.SetOutput(io.Discard) // a bad flag gets one line
	flags.StringVar(&opts.addr, "addr", "127.0.0.1:8080", "`address` to listen on")
	flags.StringVar(&opts.redisURL, "redis", "", "keep sessions and accounts at this Redis `URL` (default: in memory)")
	flags.DurationVar(&opts.privilegedMaxAge, "privileged-max-age", 15*time.Minute, "how long sudo mode lasts")
	flags.StringVar(&opts.tlsCert, "tls-cert", "", "serve HTTPS with the certificate in this PEM `file`, and bind sessions to devices")
	flags.StringVar(&opts.tlsKey, "tls-key", "", "the PEM `file` with that certificate's private key")
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		flags.SetOutput(out)
		flags.Usage()
		return opts, err
	case err != nil:
		return opts, fmt.Errorf("%w (see -h)", err)
	case flags.NArg() > 0:
		return opts, errors.New("it takes no arguments besides flags (see -h)")
	case opts.privilegedMaxAge <= 0:
		return opts, errors.New("-privileged-max-age must be positive")
	case (opts.tlsCert == "") != (opts.tlsKey == ""):
		return opts, errors.New("-tls-cert and -tls-key need each other")
	}
	return opts, nil
}

func run(ctx context.Context, args []string, out io.Writer, log *slog.Logger) error {
	opts, err := parseOptions(args, out)
	if errors.Is(err, flag.ErrHelp) {
		return nil
	} else if err != nil {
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
	loopback, scheme, bindingPath := listener.Addr().(*net.TCPAddr).IP.IsLoopback(), "http", ""
	if opts.tlsCert != "" {
		scheme, bindingPath = "https", devicePath
	}
	plainHTTP := loopback && scheme == "http" // elsewhere a TLS proxy is expected

	secrets, err := cookieSecrets(ctx, opts, data.table)
	if err != nil {
		return err
	}
	a := &app{accounts: accounts{data.table}, sudoFor: opts.privilegedMaxAge, log: log, stopping: ctx.Done()}
	a.sessions, err = middleware.New(middleware.Config{
		Store:             data.sessions,
		Secrets:           secrets,
		InsecureCookie:    plainHTTP,
		DeviceBindingPath: bindingPath,
		TransientCookie:   true, // unless the user asks to be remembered
		AvailableAAL:      a.availableAAL,
		Lifetime:          rememberMe,
		ErrorHandler:      a.refused,
		OnEvent:           a.audit,
		Logger:            log,
	})
	if err != nil {
		return fmt.Errorf("SESSIONGATE_SECRETS: %w", err)
	}
	a.keyDraft = draft.New(a.sessions, "SSH key", "title", "key")
	a.pendingTOTP = middleware.NewValue[[]byte](a.sessions, "pending TOTP secret")
	if a.login, err = login.New(a.sessions, a.accounts.loginOptions()); err != nil {
		return err
	}
	demo, err := a.accounts.seedDemo(ctx)
	if err != nil {
		return err
	}

	if opts.secrets == "" {
		fmt.Fprintln(out, "SESSIONGATE_SECRETS is not set: using a random secret, kept beside the accounts.")
	}
	if !loopback && scheme == "http" {
		fmt.Fprintln(out, "This address is not loopback, so cookies are Secure: use -tls-cert, or put a TLS proxy in front.")
	}
	fmt.Fprintf(out, "Listening on %s://%s\n%s", scheme, listener.Addr(), demo)
	return serve(ctx, listener, a.routes(opts.adminToken))
}

// cookieSecrets keeps a random secret in the table, so that copies of the example agree on it.
func cookieSecrets(ctx context.Context, opts options, t table) ([]string, error) {
	if opts.secrets != "" {
		return strings.Split(opts.secrets, ","), nil
	}
	secret, err := update(ctx, t, "secret", func(secret *string) error {
		if *secret == "" {
			*secret = rand.Text() + rand.Text()
		}
		return nil
	})
	return []string{secret}, err
}
