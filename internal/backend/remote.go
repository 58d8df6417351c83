package backend

import "github.com/sessiongate/sessiongate/internal/lifecycle"

// A Remote is another server that keeps the sessions. Package kratos implements it.
type Remote interface {
	// Backend returns the backend of a Manager in front of that server.
	Backend(*lifecycle.Sessions) Backend
}

// Hidden carries a [Remote] inside a middleware.Config, which embeds it. It adds nothing to the
// Config's API, because its field and its method are visible only in this package.
type Hidden struct {
	remote Remote
}

func (h *Hidden) hidden() *Hidden {
	return h
}

// config is a *middleware.Config.
type config interface {
	hidden() *Hidden
}

// SetRemote makes a Config take its sessions from remote, in place of a store.
func SetRemote(cfg config, remote Remote) {
	cfg.hidden().remote = remote
}

// RemoteOf returns what [SetRemote] has put into a Config, or nil.
func RemoteOf(cfg config) Remote {
	return cfg.hidden().remote
}
