package login

import (
	"errors"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// Browser returns the login page. Mount it at [middleware.Config.LoginURL], for GET and POST.
// It reads only the session cookie, and needs no [middleware.Manager.Load] around it.
func (f *Flow) Browser() http.Handler {
	return detached(f.manager.Extract(middleware.Cookie)(http.HandlerFunc(f.serveBrowser)))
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
		err = &badRequest{http.StatusMethodNotAllowed, "The login page takes GET and POST."}
	}
	if bad, ok := errors.AsType[*badRequest](err); ok {
		http.Error(w, bad.text, bad.status)
	} else if err != nil {
		f.parts.Requests.TurnAway(w, r, err)
	}
}

func (f *Flow) showForm(w http.ResponseWriter, r *http.Request) error {
	intent, err := f.manager.LoginIntent(r)
	if err == nil && intent.Ask == store.AAL0 {
		http.Redirect(w, r, intent.ReturnTo, http.StatusSeeOther)
	} else if err == nil {
		(&step{Flow: f, r: r, intent: intent}).show(w, nil)
	}
	return err
}

func (f *Flow) takeForm(w http.ResponseWriter, r *http.Request) (err error) {
	if !f.parts.Requests.PassesOriginCheck(r) {
		return f.parts.Requests.Refuse(r, middleware.ErrCrossOrigin)
	}
	s := &step{Flow: f, r: r, browser: f.knownBrowserOf(r)}
	if s.credentials, err = readForm(w, r); err != nil {
		return err
	}
	if s.intent, err = f.manager.LoginIntent(r); err != nil {
		return err
	}
	// A code that nothing asks for is from a tab that another has overtaken.
	if err := s.completeOnce(w); err == nil || (errors.Is(err, errNotOffered) && s.intent.Ask == store.AAL0) {
		http.Redirect(w, r, s.intent.ReturnTo, http.StatusSeeOther)
	} else {
		s.show(w, s.fail(err))
	}
	return nil
}

// completeOnce completes the step, unless a twin of the request does.
func (s *step) completeOnce(w http.ResponseWriter) error {
	ctx := s.r.Context()
	receipt, err := s.receipt()
	if err != nil {
		return err
	}
	for began := time.Now(); time.Since(began) < receiptLifetime; {
		t, err := s.begin(receipt)
		if err == nil {
			return s.complete(w, t, receipt)
		} else if errors.Is(err, middleware.ErrStoreUnavailable) {
			return err
		}
		// Whatever stands in the way may be a twin's doing: it spends codes and replaces tokens.
		if copied, failed := receipt.await(ctx, w.Header()); copied || failed != nil {
			return failed
		} else if !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	return errTwins
}

// begin takes a turn before it claims the receipt, so that a refused guess writes nothing.
func (s *step) begin(receipt *receipt) (*turn, error) {
	t, err := s.takeTurn()
	if err != nil {
		return nil, err
	}
	if err := receipt.claim(s.r.Context()); err != nil {
		return nil, errors.Join(err, t.settle(s.r.Context(), false))
	}
	return t, nil
}

func (s *step) complete(w http.ResponseWriter, t *turn, receipt *receipt) error {
	var granted http.Header
	defer func() { receipt.close(s.r.Context(), granted) }()
	id, err := s.verify(t)
	if err != nil {
		return err
	}
	before, proof := w.Header().Clone(), s.proof()
	_, err = s.grant(w, id, func(id store.Identity, method store.Method) (middleware.Grant, error) {
		return s.manager.Login(w, s.r, id, method)
	})
	if err == nil {
		s.rememberBrowser(w.Header(), s.browser, proof)
		granted = grantedSince(before, w.Header())
	}
	return err
}
