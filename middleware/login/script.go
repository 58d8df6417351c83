package login

import (
	"cmp"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/store"
)

// serveScript answers a script in a browser, which speaks JSON but keeps its session in the cookie.
// flowID is empty unless the request has named a browser flow.
func (f *Flow) serveScript(w http.ResponseWriter, r *http.Request, flowID string) {
	if flowID != "" {
		opened, ok := f.openBrowserFlow(flowID)
		if !ok {
			noSuchFlow.Write(w)
			return
		}
		if opened.Expired() {
			flowExpired.Write(w)
			return
		}

		r = withQuery(r, paramsOf(flowID, opened))
	}

	// An app may draw a flow as an ordinary form. Its user must not be shown JSON.
	if flowID != "" && r.Method == http.MethodPost && f.parts.Requests.IsBrowser(r) {
		f.servePage(w, r)
		return
	}

	get := func(w http.ResponseWriter, r *http.Request) error {
		return f.showBrowserFlow(w, r, flowID)
	}
	post := func(w http.ResponseWriter, r *http.Request) error {
		return f.takeScriptsForm(w, r, flowID)
	}
	f.serveJSON(w, r, get, post)
}

// showBrowserFlow answers a GET, which starts a flow or fetches one again.
func (f *Flow) showBrowserFlow(w http.ResponseWriter, r *http.Request, flowID string) error {
	s, err := f.newStep(r)
	if err != nil {
		return err
	}
	if s.refuseFlow(w) {
		return nil
	}

	s.identifyBrowser(w)
	s.expectForm(w)

	// As in Kratos, a new flow begins with the choice of a method, even if the browser waits for a code.
	if flowID == "" {
		flowID = s.newBrowserFlowID()
		s.clientID = ""
	}
	s.writeFlow(w, flowID, nil)
	return nil
}

// takeScriptsForm answers a POST.
func (f *Flow) takeScriptsForm(w http.ResponseWriter, r *http.Request, flowID string) error {
	if err := f.readBrowsersForm(w, r, jsonType, formType, multipartType); err != nil {
		return err
	}

	if isLogout(r) {
		if err := f.manager.Logout(w, r); err != nil {
			return err
		}
		w.WriteHeader(http.StatusNoContent)
		return nil
	}

	s, err := f.newJSONPost(r, r.PostForm)
	if err != nil {
		return err
	}

	if s.wantsChallenge {
		s.identifyBrowser(w)
		s.writeChallenge(w)
		return nil
	}

	defer s.sendUnsent()
	grant, err := s.completeInBrowser(w)
	if err == nil && s.wantsCode {
		s.writeFlow(w, cmp.Or(flowID, s.newBrowserFlowID()), nil)
		return nil
	}

	// Another tab has given the second factor, or the response to this very form was lost.
	if s.isOvertaken(err) && s.isForSignedInUser() && s.intent.Session.AAL >= store.AAL2 {
		f.parts.Requests.RenewCookie(w, r)
		grant, err = parts.Grant{Session: s.intent.Session}, nil
	}

	if err != nil {
		s.failInJSON(w, flowID, err)
		return nil
	}
	s.writeCookieAnswer(w, flowID, grant)
	return nil
}

// cookieAnswer is a script's answer to a right secret. It has no member for a token.
type cookieAnswer struct {
	Session      *store.Session `json:"session"`
	ContinueWith []continuation `json:"continue_with,omitempty"`
}

// A continuation tells one of Ory's SDKs where to send the browser.
type continuation struct {
	Action string `json:"action"`
	URL    string `json:"redirect_browser_to"`
}

func (s *step) writeCookieAnswer(w http.ResponseWriter, flowID string, grant parts.Grant) {
	if grant.Pending {
		oryerror.Error{
			Status:      http.StatusUnprocessableEntity,
			ID:          "browser_location_change_required",
			Message:     "A second factor is needed to finish signing in.",
			Reason:      "Send the browser to redirect_browser_to, or ask for the code in a flow with aal=aal2.",
			RedirectURL: s.absolute(s.loginURL(store.AAL2).String()),
		}.Write(w)
		return
	}

	answer := cookieAnswer{Session: grant.Session}
	if flowID != "" {
		answer.ContinueWith = []continuation{{Action: "redirect_browser_to", URL: s.absolute(s.intent.ReturnTo)}}
	}
	writeJSON(w, http.StatusOK, answer)
}
