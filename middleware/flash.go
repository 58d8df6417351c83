package middleware

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/caching"
)

// A Flash is a message for the next page that the user sees. The application chooses what its Kind
// means, such as "error" or "notice".
type Flash struct {
	Kind string
	Text string
}

// AddFlash puts a message into an encrypted cookie, where it waits for at most five minutes. It
// needs no session and no store, and the message survives [Manager.Login] and [Manager.Logout].
// Call it before writing the response.
//
// If the waiting messages would no longer fit the cookie, AddFlash returns [ErrTooLarge] and keeps
// the earlier ones.
func (m *Manager) AddFlash(w http.ResponseWriter, r *http.Request, f Flash) error {
	if !m.cookies.HasSecret() {
		return errors.New("sessiongate: AddFlash needs Config.Secrets")
	}

	lock := lockRequest(w, r)
	defer lock.Unlock()

	fits := m.cookies.AddFlash(w.Header(), r.Header["Cookie"], f.Kind, f.Text)
	if !fits {
		return fmt.Errorf("sessiongate: the flash is %w: all that are waiting must fit a cookie of 4,096 bytes",
			ErrTooLarge)
	}
	return nil
}

// Flashes returns the waiting messages, oldest first, including any that this request has added. It
// also removes them, unless the user would not see the response: that is the case for a prefetch,
// a HEAD request, and a request for an image or the like. Call it before writing the response.
func (m *Manager) Flashes(w http.ResponseWriter, r *http.Request) []Flash {
	lock := lockRequest(w, r)
	defer lock.Unlock()

	var flashes []Flash
	for _, f := range m.cookies.Flashes(w.Header(), r.Header["Cookie"]) {
		flashes = append(flashes, Flash{Kind: f.Kind, Text: f.Text})
	}
	if len(flashes) == 0 {
		return nil
	}

	caching.Forbid(w.Header())
	if browser.WillBeSeen(r) {
		m.cookies.RemoveFlashes(w.Header(), r.Header["Cookie"])
	}
	return flashes
}
