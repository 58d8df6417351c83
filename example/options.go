package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"time"
)

// options holds the settings from the command line and the environment.
type options struct {
	addr               string
	redisURL           string
	privilegedMaxAge   time.Duration
	secondFactorWithin time.Duration
	tlsCert            string
	tlsKey             string
	secrets            string
	adminToken         string
}

func (opts options) usesTLS() bool {
	return opts.tlsCert != ""
}

// parseOptions reads and checks the settings.
// If args ask for help, it prints the usage to out and returns [flag.ErrHelp].
func parseOptions(args []string, out io.Writer) (options, error) {
	opts := options{
		secrets:    os.Getenv("SESSIONGATE_SECRETS"),
		adminToken: os.Getenv("SESSIONGATE_ADMIN_TOKEN"),
	}

	flags := flag.NewFlagSet("example", flag.ContinueOnError)
	flags.StringVar(&opts.addr, "addr", "127.0.0.1:8080",
		"`address` to listen on")
	flags.StringVar(&opts.redisURL, "redis", "",
		"keep sessions and accounts at this Redis `URL` (default: in memory)")
	flags.DurationVar(&opts.privilegedMaxAge, "privileged-max-age", 15*time.Minute,
		"how long sudo mode lasts")
	flags.DurationVar(&opts.secondFactorWithin, "second-factor-within", 0,
		"ask for the second factor at every sign-in, and allow this `time` for it (default: ask only at some routes)")
	flags.StringVar(&opts.tlsCert, "tls-cert", "",
		"serve HTTPS with the certificate in this PEM `file`, and bind sessions to devices")
	flags.StringVar(&opts.tlsKey, "tls-key", "",
		"the PEM `file` with that certificate's private key")

	// A bad flag should be reported in one line, without the whole usage text.
	flags.SetOutput(io.Discard)

	err := flags.Parse(args)
	if errors.Is(err, flag.ErrHelp) {
		flags.SetOutput(out)
		flags.Usage()
		return options{}, err
	}
	if err != nil {
		return options{}, fmt.Errorf("%w (see -h)", err)
	}

	if flags.NArg() > 0 {
		return options{}, errors.New("it takes no arguments besides flags (see -h)")
	}
	if opts.privilegedMaxAge <= 0 {
		return options{}, errors.New("-privileged-max-age must be positive")
	}
	if opts.secondFactorWithin < 0 {
		return options{}, errors.New("-second-factor-within must not be negative")
	}

	hasCert := opts.tlsCert != ""
	hasKey := opts.tlsKey != ""
	if hasCert != hasKey {
		return options{}, errors.New("-tls-cert and -tls-key need each other")
	}
	return opts, nil
}
