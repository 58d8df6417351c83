package middleware

import (
	"sync/atomic"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/store"
)

// credential is the token that decides a request, and what the store said of it.
// All the middleware on the request's way shares it.
type credential struct {
	source Source // zero: there is none
	// outdated says that the session's cookie is no longer the one that the request has.
	outdated bool
	wasLive  bool // when the request began
	backend.Credential
	cookie string // the value that holds it, if the source is Cookie
	// next is the session's token if the browser lost the response that replaced its own,
	// and has the prompt cookie to show for it.
	next *string
	err  error // why the store was not asked, did not answer, or its answer does not count
	// record is nil without a live session. It follows what the request itself does to it.
	record atomic.Pointer[store.Record]
	values atomic.Pointer[requestValues] // made when first needed
}

func (c *credential) recovered() bool { return c.next != nil }
