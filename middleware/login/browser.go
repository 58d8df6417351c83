package login

import (
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// Browser returns the login page. Mount it at [middleware.Config.LoginURL], for both GET and POST. It
// finds the user's session only in the cookie, and needs no [middleware.Manager.Load] around it.
func (f *Flow) Browser() http.Handler {
	cookieOnly := f.manager.Extract(middleware.Cookie)
	return finishingPosts(cookieOnly(http.HandlerFunc(f.serveBrowser)))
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
	intent, err := f.manager.LoginIntent(r)
	if err != nil {
		return err
	}

	s := &step{Flow: f, r: r, intent: intent, credentials: sent, browser: f.limiter.BrowserOf(r)}
	err = s.completeOnce(w)

	// A code that is no longer needed comes from a tab that another tab has overtaken.
	isOvertaken := errors.Is(err, errNotOffered) && s.intent.Ask == store.AAL0
	if err != nil && !isOvertaken {
		s.show(w, s.fail(err))
		return nil
	}

	http.Redirect(w, r, s.intent.ReturnTo, http.StatusSeeOther)
	return nil
}

// completeForCookie checks the secret of a reserved try. If it is right, the browser gets its session
// cookie, and becomes known for that secret.
func (s *step) completeForCookie(w http.ResponseWriter, reservation *guesses.Reservation) error {
	id, err := s.verify(reservation)
	if err != nil {
		return err
	}

	_, err = s.grant(w, id, func(id store.Identity, completed store.Method) (middleware.Grant, error) {
		return s.manager.Login(w, s.r, id, completed)
	})
	if err != nil {
		return err
	}

	s.limiter.Remember(w.Header(), s.browser, s.method.subject(s))
	return nil
}
