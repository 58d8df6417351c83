package forwardauth

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// These headers tell the upstream who the user is.
const (
	identityHeader = "X-Kratos-Authenticated-Identity-Id"
	jwtHeader      = "X-Session-Jwt"
)

const signerFailed failurelog.Source = "sessiongate: forwardauth.Options.Signer failed"

// An answer is the response to the proxy. A proxy takes any 2xx status to mean "let the request
// in", so only letIn can send one. Whatever is written through the methods of
// [http.ResponseWriter] is a refusal.
type answer struct {
	http.ResponseWriter

	manager *middleware.Manager
	opts    Options

	// variants are the forms of the path that must all be let in. Only Routes uses them.
	variants variantSet

	wroteHeader bool
}

type answerKey struct{}

// answerFrom returns the answer that newHandler put into the original request's context.
func answerFrom(ctx context.Context) *answer {
	return ctx.Value(answerKey{}).(*answer)
}

// letIn tells the proxy to pass r on, as a request of session or, if session is nil, of a guest.
// It refuses r after all if the JWT cannot be signed, or if r imitates one of the answer's headers.
func (a *answer) letIn(r *http.Request, session *store.Session) {
	identityID, jwt, err := a.describeUser(session)
	if err != nil {
		parts.Of(a.manager).Log.Error(r.Context(), signerFailed, err)
		a.dropHeaders()
		oryerror.Unavailable.Write(a)
		return
	}

	h := a.Header()
	for name := range h {
		if err := checkSpelling(r.Header, name); err != nil {
			a.dropHeaders()
			a.refuse(http.StatusBadRequest, err.Error())
			return
		}
	}

	// Set both headers even if they are empty, so that the proxy overwrites forged ones.
	h[identityHeader] = []string{identityID}
	h[jwtHeader] = []string{jwt}

	// Proxies join several cookies into one line, which would mix their attributes. Keep only
	// the first: Load sets a renewed session cookie before the mux's middleware can set any.
	if cookies := h["Set-Cookie"]; len(cookies) > 1 {
		h["Set-Cookie"] = cookies[:1]
	}

	a.wroteHeader = true
	a.ResponseWriter.WriteHeader(http.StatusOK)
}

// describeUser returns the values of identityHeader and jwtHeader. Both are empty for a guest.
func (a *answer) describeUser(session *store.Session) (identityID, jwt string, err error) {
	if session == nil {
		return "", "", nil
	}
	if a.opts.Signer == nil {
		return session.Identity.ID, "", nil
	}

	jwt, err = a.opts.Signer.Sign(session)
	return session.Identity.ID, jwt, err
}

// refuse sends an error in Ory's JSON.
func (a *answer) refuse(status int, reason string) {
	oryerror.Error{
		Status:  status,
		Message: "The request is refused.",
		Reason:  reason,
	}.Write(a)
}

// addHeader sets a header of the answer. It appends to Set-Cookie and Vary, so as to keep the
// cookies that Load has set, and the names that middleware around the handler has put into Vary.
func (a *answer) addHeader(name string, values []string) {
	h := a.Header()
	if name == "Set-Cookie" || name == "Vary" {
		values = slices.Concat(h[name], values)
	}
	h[name] = values
}

// dropHeaders removes every header except those of CORS. A proxy sends a refusal on to the client
// with all of its headers, so a late refusal must not carry any that were meant for the upstream.
func (a *answer) dropHeaders() {
	h := a.Header()
	for name := range h {
		if !strings.HasPrefix(name, "Access-Control-") {
			delete(h, name)
		}
	}
}

// WriteHeader sends a refusal, unless a status has been sent already. It replaces any status
// below 300 with 403.
func (a *answer) WriteHeader(status int) {
	if a.wroteHeader {
		return
	}
	a.wroteHeader = true

	h := a.Header()
	redirectTo := cmp.Or(h.Get("Location"), h.Get("X-Inertia-Location"))
	switch {
	case status < http.StatusMultipleChoices:
		status = http.StatusForbidden
	case a.opts.Nginx && redirectTo != "":
		h.Set("Location", redirectTo)
		status = http.StatusUnauthorized
	}
	a.ResponseWriter.WriteHeader(status)
}

// Write sends the body of a refusal. The status is 403 if none has been sent.
func (a *answer) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusForbidden)
	return a.ResponseWriter.Write(p)
}

// checkSpelling returns an error if the client sent a header that spells name with "_" or "." in
// place of "-". The proxy would not overwrite such a header, but CGI, WSGI and PHP take it for name.
func checkSpelling(sent http.Header, name string) error {
	for other := range sent {
		if len(other) != len(name) || strings.EqualFold(other, name) {
			continue
		}
		if strings.EqualFold(toHyphens.Replace(other), toHyphens.Replace(name)) {
			return errors.New("a header is another spelling of " + name)
		}
	}
	return nil
}

var toHyphens = strings.NewReplacer("_", "-", ".", "-")
