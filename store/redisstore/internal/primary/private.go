package primary

import (
	"context"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// NewPrivateClient returns a client that has one connection of its own to the server of n. It has
// none of the hooks of n, so its commands appear in no trace. It speaks RESP2, and never retries.
//
// If onConnect is not nil, it is called for each new connection, after the OnConnect function of n.
func NewPrivateClient(n Node, onConnect func(context.Context, *redis.Conn) error) *redis.Client {
	opts := n.Options()

	return redis.NewClient(&redis.Options{
		// Reach the server and sign in as the application's client does.
		Network:                      opts.Network,
		Addr:                         opts.Addr,
		Dialer:                       opts.Dialer,
		DialTimeout:                  opts.DialTimeout,
		TLSConfig:                    opts.TLSConfig,
		DB:                           opts.DB,
		Username:                     opts.Username,
		Password:                     opts.Password,
		AuthEmptyPassword:            opts.AuthEmptyPassword,
		CredentialsProvider:          opts.CredentialsProvider,
		CredentialsProviderContext:   opts.CredentialsProviderContext,
		StreamingCredentialsProvider: opts.StreamingCredentialsProvider,
		ClientName:                   opts.ClientName,

		// Use one plain connection, and let the caller see each of its failures.
		DisableIdentity:          true,
		Protocol:                 2,
		PoolSize:                 1,
		PipelinePoolSize:         -1,
		MaxRetries:               -1,
		DialerRetries:            1,
		ContextTimeoutEnabled:    true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},

		OnConnect: func(ctx context.Context, conn *redis.Conn) error {
			if opts.OnConnect != nil {
				if err := opts.OnConnect(ctx, conn); err != nil {
					return err
				}
			}
			if onConnect == nil {
				return nil
			}
			return onConnect(ctx, conn)
		},
	})
}
