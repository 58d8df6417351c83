package login

import (
	"cmp"
	"errors"
	"net/http"
	"strconv"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// Browser returns the login page. Mount it at [middleware.Config.LoginURL], for both GET and POST. It
// finds the user's session only in the cookie, and needs no [middleware.Manager.Load] around it.
//
// With [Options.JSON], it answers a script that prefers JSON with JSON.
func (f *Flow) Browser() http.Handler {
	cookieOnly := f.manager.Extract(middleware.Cookie)

	return cookieOnly(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if f.opts.JSON && (browser.PrefersJSON(r.Header) || mediaTypeOf(r) == jsonType) {
			f.serveScript(w, r, "")
			return
		}
		f.servePage(w, r)
	}))
}

func (f *Flow) servePage(w http.ResponseWriter, r *http.Request) {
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
	s, err := f.newStep(r)
	if err != nil {
		return f.stepWithoutStore(r, credentials{}).showOutage(w, errUnavailable, err)
	}

	switch {
	case s.intent.Ask == store.AAL0:
		redirect(w, r, s.intent.ReturnTo)
	case s.hasDroppedCookie():
		s.show(w, errNoCookies)
	default:
		s.show(w, nil)
	}
	return nil
}

// takeForm answers a POST. If it returns an error, it has written no response.
func (f *Flow) takeForm(w http.ResponseWriter, r *http.Request) error {
	if err := f.readBrowsersForm(w, r, formType, multipartType); err != nil {
		return err
	}

	if isLogout(r) {
		return f.logOut(w, r)
	}

	sent, err := f.methods.credentialsIn(r.PostForm)
	if err != nil {
		return err
	}
	s, err := f.newPost(r, sent)
	if err != nil {
		return f.stepWithoutStore(r, sent).showOutage(w, errUnavailable, err)
	}

	if s.wantsChallenge {
		s.identifyBrowser(w)
		s.writeChallenge(w)
		return nil
	}

	defer s.sendUnsent()
	grant, err := s.completeInBrowser(w)

	switch {
	case s.isOvertaken(err) && s.isForSignedInUser():
		redirect(w, r, s.intent.ReturnTo)
	case s.isOvertaken(err):
		s.show(w, errSignedInElsewhere)
	case err != nil:
		s.show(w, s.fail(err))
	case s.wantsCode:
		// The form for the code is shown by a GET, so that reloading it sends no other code.
		redirect(w, r, s.urlForCode())
	default:
		redirect(w, r, s.nextURL(grant.Pending))
	}
	return nil
}

// logOut signs the user out, and shows the form with which someone else can sign in.
func (f *Flow) logOut(w http.ResponseWriter, r *http.Request) error {
	// A logout needs no live session, so the store is not asked for one.
	s := f.stepWithoutStore(r, credentials{})

	if err := f.manager.Logout(w, r); err != nil {
		return s.showOutage(w, errStillSignedIn, err)
	}

	redirect(w, r, s.loginURL(store.AAL1).String())
	return nil
}

// readBrowsersForm checks where a POST comes from, and reads its body into r.PostForm.
func (f *Flow) readBrowsersForm(w http.ResponseWriter, r *http.Request, mediaTypes ...string) error {
	if !f.parts.Requests.PassesOriginCheck(r) {
		return f.parts.Requests.Refuse(r, middleware.ErrCrossOrigin)
	}

	fields, err := f.readFields(w, r, mediaTypes...)
	if err != nil {
		return err
	}

	setPostForm(r, fields)
	return nil
}

// isLogout reports whether the form that was sent is the one that signs the user out.
func isLogout(r *http.Request) bool {
	names := r.PostForm["method"]
	return len(names) == 1 && names[0] == "logout"
}

// redirect sends the browser's window to target.
func redirect(w http.ResponseWriter, r *http.Request, target string) {
	// After an ordinary redirect, htmx would swap the next page into the form.
	if browser.IsHTMX(r.Header) {
		w.Header().Set("Hx-Redirect", target)
		w.WriteHeader(http.StatusOK)
		return
	}
	http.Redirect(w, r, target, http.StatusSeeOther)
}

// showOutage shows a page from which the user can try again, if err says that sessions cannot be
// checked and the client shows pages. Otherwise it returns err.
func (s *step) showOutage(w http.ResponseWriter, failed *failure, err error) error {
	refusal, ok := errors.AsType[*middleware.Refusal](err)
	if !ok || refusal.Status != http.StatusServiceUnavailable {
		return err
	}
	if !refusal.Browser && !browser.IsHTMX(s.r.Header) {
		return err
	}

	s.show(w, failed)
	return nil
}

// stepWithoutStore returns a step that goes by the request's parameters alone, without asking the store.
func (f *Flow) stepWithoutStore(r *http.Request, sent credentials) *step {
	refresh, _ := strconv.ParseBool(param(r, "refresh"))
	intent := middleware.Intent{
		Ask:      sent.method.level,
		Refresh:  refresh,
		ReturnTo: f.parts.LoginPage.ReturnTo(r, param(r, "return_to")),
	}
	return &step{Flow: f, r: r, intent: intent, level: requestedLevel(r), credentials: sent, isSessionUnknown: true}
}

// completeInBrowser completes the step for a client that keeps its session in the cookie.
func (s *step) completeInBrowser(w http.ResponseWriter) (parts.Grant, error) {
	cookies := s.r.Header["Cookie"]

	// A form without an epoch was not written by the page, and is checked like any other.
	epoch := cmp.Or(s.r.PostForm.Get(epochParam), s.r.URL.Query().Get(epochParam))
	if epoch != "" && s.parts.Cookies.SignedOutSince(cookies, epoch) {
		// Whoever is at the browser now need not see the last user's name either.
		s.identifier = ""
		return parts.Grant{}, errSignedOut
	}

	s.identifyBrowser(w)
	s.browser = s.limiter.BrowserOf(cookies)

	grant, err := s.completeOnce(w)
	return grant, s.forgiveRepeatedRequest(err)
}

// completeForCookie checks the secret of a reserved try. If it is right, the browser gets its session
// cookie, and becomes known for that secret. A form that only asks for a code gets an empty Grant.
func (s *step) completeForCookie(w http.ResponseWriter, reservation *guesses.Reservation) (parts.Grant, error) {
	if s.wantsCode {
		return parts.Grant{}, s.sendCode(reservation)
	}

	id, err := s.verify(reservation)
	if err != nil {
		return parts.Grant{}, err
	}

	grant, err := s.grant(w, id, func(auth parts.Authentication) (parts.Grant, error) {
		return s.parts.Requests.Login(w, s.r, auth)
	})
	if err != nil {
		return parts.Grant{}, err
	}

	s.limiter.Remember(w.Header(), s.browser, s.subject, id.ID, s.checked.generation)
	s.trustIfAsked(w)
	if s.intent.Session == nil {
		s.forgetBrowser(w)
	}
	return grant, nil
}
