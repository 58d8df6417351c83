package login

import (
	"errors"
	"maps"
	"net/http"
	"net/url"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// Browser returns the login page. Mount it at [middleware.Config.LoginURL], for both GET and POST. It
// finds the user's session only in the cookie, and needs no [middleware.Manager.Load] around it.
func (f *Flow) Browser() http.Handler {
	cookieOnly := f.manager.Extract(middleware.Cookie)
	return cookieOnly(http.HandlerFunc(f.serveBrowser))
}

func (f *Flow) serveBrowser(w http.ResponseWriter, r *http.Request) {
	caching.Forbid(w.Header())

	var err error
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		err = f.showForm(w, r)
	case http.MethodPost:
		err = f.takeForm(w, r)
	default:
		w.Header().Set("Allow", allowedMethods)
		err = &badRequest{status: http.StatusMethodNotAllowed, text: "The login page takes GET and POST."}
	}
	if err == nil {
		return
	}

	if bad, ok := errors.AsType[*badRequest](err); ok {
		http.Error(w, bad.text, bad.status)
		return
	}
	f.parts.Requests.TurnAway(w, r, err)
}

// showForm answers a GET. If it returns an error, it has written no response.
func (f *Flow) showForm(w http.ResponseWriter, r *http.Request) error {
	intent, err := f.manager.LoginIntent(r)
	if err != nil {
		return err
	}

	if intent.Ask == store.AAL0 {
		http.Redirect(w, r, intent.ReturnTo, http.StatusSeeOther)
		return nil
	}

	s := &step{Flow: f, r: r, intent: intent}
	s.show(w, nil)
	return nil
}

// takeForm answers a POST. If it returns an error, it has written no response.
func (f *Flow) takeForm(w http.ResponseWriter, r *http.Request) error {
	if !f.parts.Requests.PassesOriginCheck(r) {
		return f.parts.Requests.Refuse(r, middleware.ErrCrossOrigin)
	}

	sent, err := readForm(w, r)
	if err != nil {
		return err
	}
	s, err := f.newPost(r, sent)
	if err != nil {
		return err
	}
	s.browser = f.limiter.BrowserOf(r.Header["Cookie"])

	isPending, err := s.completeOnce(w)

	// A code that is no longer needed comes from a tab that another tab has overtaken.
	isOvertaken := errors.Is(err, errNotOffered) && s.intent.Ask == store.AAL0

	switch {
	case err != nil && !isOvertaken:
		s.show(w, s.fail(err))
	case isPending:
		http.Redirect(w, r, s.secondFactorURL(), http.StatusSeeOther)
	default:
		http.Redirect(w, r, s.intent.ReturnTo, http.StatusSeeOther)
	}
	return nil
}

// secondFactorURL returns the address at which a pending login goes on. The page that the user is to
// return to may have no gate, and so would not send them there.
func (s *step) secondFactorURL() string {
	// The Manager has checked that its login URL parses.
	u, _ := url.Parse(s.parts.LoginPage.URL(nil, returnurl.Ask{Level: store.AAL2}))

	// Any parameters of the application's own, such as a language, are carried along.
	query := s.r.URL.Query()
	query.Del("refresh")
	query.Set("return_to", s.intent.ReturnTo)
	maps.Copy(query, u.Query())

	u.RawQuery = query.Encode()
	return u.String()
}

// completeForCookie checks the secret of a reserved try. If it is right, the browser gets its session
// cookie, and becomes known for that secret.
func (s *step) completeForCookie(w http.ResponseWriter, reservation *guesses.Reservation) (isPending bool, err error) {
	id, err := s.verify(reservation)
	if err != nil {
		return false, err
	}

	grant, err := s.grant(w, id, func(auth parts.Authentication) (parts.Grant, error) {
		return s.parts.Requests.Login(w, s.r, auth)
	})
	if err != nil {
		return false, err
	}

	s.limiter.Remember(w.Header(), s.browser, s.subject, id.ID, s.checked.generation)
	return grant.Pending, nil
}
