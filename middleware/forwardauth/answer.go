package forwardauth

import (
	"cmp"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessionjwt"
)

// answer is the response to the proxy. To a proxy any 2xx status means "let in", so only letIn
// can write one.
type answer struct {
	http.ResponseWriter
	nginx, written bool
}

type answerKey struct{}

// admit answers a request that has passed the gate.
func (a *answer) admit(r *http.Request, m *middleware.Manager, signer *sessionjwt.Signer) {
	session, ok := middleware.SessionFrom(r.Context())
	if !ok { // it has ended this instant, and the next attempt will be told so
		oryerror.Unavailable.Write(a)
		return
	}
	var jwt string
	if signer != nil {
		var err error
		if jwt, err = signer.Sign(session); err != nil {
			_ = parts.Of(m).Sessions.Unavailable(r.Context(), err) // which logs it
			oryerror.Unavailable.Write(a)
			return
		}
	}
	a.letIn(session.Identity.ID, jwt)
}

func (a *answer) letIn(identityID, jwt string) {
	h := a.Header()
	h.Set("X-Kratos-Authenticated-Identity-Id", identityID)
	h.Set("X-Session-Jwt", jwt)
	// Proxies join several into one line, which would mix their attributes. The session's is first.
	if cookies := h["Set-Cookie"]; len(cookies) > 1 {
		h["Set-Cookie"] = cookies[:1]
	}
	a.written = true
	a.ResponseWriter.WriteHeader(http.StatusOK)
}

func (a *answer) WriteHeader(status int) {
	if a.written {
		return
	}
	a.written = true
	switch target := cmp.Or(a.Header().Get("Location"), a.Header().Get("X-Inertia-Location")); {
	case status < http.StatusMultipleChoices:
		status = http.StatusForbidden
	case a.nginx && target != "":
		a.Header().Set("Location", target)
		status = http.StatusUnauthorized
	}
	a.ResponseWriter.WriteHeader(status)
}

func (a *answer) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusForbidden)
	return a.ResponseWriter.Write(p)
}
