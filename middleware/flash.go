package middleware

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/caching"
)

// Flash is a message for the next page that the user sees.
type Flash struct{ Kind, Text string }

// AddFlash puts a message into an encrypted cookie, for five minutes at most. It needs no
// session and no store, and the message survives [Manager.Login] and [Manager.Logout]. Call it
// before writing the response.
//
// If the waiting messages would not fit the cookie it returns [ErrTooLarge], and the earlier
// ones stay.
func (m *Manager) AddFlash(w http.ResponseWriter, r *http.Request, f Flash) error {
	if !m.cookies.HasSecret() {
		return errors.New("sessiongate: AddFlash needs Config.Secrets")
	}
	defer lockRequest(w, r).Unlock()
	if !m.cookies.AddFlash(w.Header(), r.Header["Cookie"], f.Kind, f.Text) {
		return fmt.Errorf("sessiongate: the flash is %w: all that are waiting must fit a cookie of 4,096 bytes", ErrTooLarge)
	}
	return nil
}

// Flashes returns the waiting messages, oldest first, and those that this request has added.
// They are then gone, unless the request cannot show them: a prefetch, a HEAD, or one for an
// image or the like. Call it before writing the response.
func (m *Manager) Flashes(w http.ResponseWriter, r *http.Request) (flashes []Flash) {
	defer lockRequest(w, r).Unlock()
	for _, f := range m.cookies.Flashes(w.Header(), r.Header["Cookie"]) {
		flashes = append(flashes, Flash{f.Kind, f.Text})
	}
	if len(flashes) == 0 {
		return nil
	}
	if caching.Forbid(w.Header()); browser.WillBeSeen(r) {
		m.cookies.RemoveFlashes(w.Header(), r.Header["Cookie"])
	}
	return flashes
}
