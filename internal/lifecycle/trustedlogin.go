package lifecycle

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/sessiongate/sessiongate/store"
)

// skippedMark is the Extra of a second factor that a session has not completed, but has taken from a
// trusted browser. Applications read it, so it must never change.
const skippedMark store.Extra = `{"trusted_browser":true}`

// OwnMethods returns the methods that a session has itself completed, oldest first.
func OwnMethods(session *store.Session) []store.Method {
	return slices.DeleteFunc(slices.Clone(session.Methods), wasSkipped)
}

func wasSkipped(method store.Method) bool {
	// The mark is parsed and not compared, because a store may have reformatted the JSON.
	var extra struct {
		TrustedBrowser bool `json:"trusted_browser"`
	}
	return json.Unmarshal([]byte(method.Extra), &extra) == nil && extra.TrustedBrowser
}

// mayUseTrust reports whether trust could stand in for a second factor at this login.
func (l Login) mayUseTrust() bool {
	// A stronger method needs no trust, and might reach aal3 together with it.
	return l.Trust != nil && l.Method.Level() == store.AAL1
}

// startTrusted starts a session at aal2, with the second factor that earned the browser's trust. It
// returns [ErrNotTrusted] if the login has to do without that.
func (s *Sessions) startTrusted(ctx context.Context, login Login, session store.Session) (Grant, error) {
	trust := *login.Trust
	if err := s.checkTrust(ctx, trust); err != nil {
		return Grant{}, err
	}

	// The factor keeps its original time, so a gate that asks for a recent one still prompts.
	session.Methods = []store.Method{
		{Name: trust.Method, AAL: store.AAL2, CompletedAt: trust.CompletedAt, Extra: skippedMark},
	}
	grant, err := s.newGrant(session, login.Authentication)
	if err != nil {
		return Grant{}, err
	}

	// One method cannot count as both factors.
	if grant.Record.Session.AAL < store.AAL2 {
		return Grant{}, ErrNotTrusted
	}

	// A RevokeAll may have ended the trust just before the session was written, and so missed the session.
	firstFactor := login.Authentication
	login.Confirm = func() error {
		if err := firstFactor.confirm(); err != nil {
			return err
		}
		return s.checkTrust(context.WithoutCancel(ctx), trust)
	}
	return s.storeGrant(ctx, login, grant)
}
