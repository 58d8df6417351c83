package forwardauth

import (
	"cmp"
	"errors"
	"maps"
	"net/http"
	"strings"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// The headers that name the user to the upstream.
const (
	identityHeader = "X-Kratos-Authenticated-Identity-Id"
	jwtHeader      = "X-Session-Jwt"
)

const signerFailed failurelog.Source = "sessiongate: forwardauth.Options.Signer failed"

// answer is the response to the proxy. To a proxy any 2xx status means "let in", so only letIn
// can write one.
type answer struct {
	http.ResponseWriter
	manager  *middleware.Manager
	opts     Options
	readings []reading // at Routes
	written  bool
}

type answerKey struct{}

func answerTo(r *http.Request) *answer { return r.Context().Value(answerKey{}).(*answer) }

// letIn names a guest if session is nil.
func (a *answer) letIn(r *http.Request, session *store.Session) {
	var identityID, jwt string
	if session != nil {
		identityID = session.Identity.ID
	}
	if session != nil && a.opts.Signer != nil {
		var err error
		if jwt, err = a.opts.Signer.Sign(session); err != nil {
			parts.Of(a.manager).Log.Error(r.Context(), signerFailed, err)
			a.dropHeaders()
			oryerror.Unavailable.Write(a)
			return
		}
	}
	h := a.Header()
	for name := range h {
		if err := checkSpelling(r.Header, name); err != nil {
			a.dropHeaders()
			a.badRequest(err)
			return
		}
	}
	h[identityHeader], h[jwtHeader] = []string{identityID}, []string{jwt}
	// Proxies join several into one line, which would mix their attributes. The session's is first.
	if cookies := h["Set-Cookie"]; len(cookies) > 1 {
		h["Set-Cookie"] = cookies[:1]
	}
	a.written = true
	a.ResponseWriter.WriteHeader(http.StatusOK)
}

// dropHeaders keeps what was meant for the upstream from the client, who is sent a refusal whole.
func (a *answer) dropHeaders() {
	maps.DeleteFunc(a.Header(), func(name string, _ []string) bool { return !strings.HasPrefix(name, "Access-Control-") })
}

func (a *answer) badRequest(err error) {
	oryerror.Error{Status: http.StatusBadRequest, Message: "The request is refused.", Reason: err.Error()}.Write(a)
}

// checkSpelling refuses a header that the proxy would not overwrite with name, though CGI, WSGI
// and PHP take it for the same.
func checkSpelling(sent http.Header, name string) error {
	for other := range sent {
		if len(other) == len(name) && !strings.EqualFold(other, name) && strings.EqualFold(asHyphens.Replace(other), asHyphens.Replace(name)) {
			return errors.New("a header is another spelling of " + name)
		}
	}
	return nil
}

var asHyphens = strings.NewReplacer("_", "-", ".", "-")

func (a *answer) WriteHeader(status int) {
	if a.written {
		return
	}
	a.written = true
	switch target := cmp.Or(a.Header().Get("Location"), a.Header().Get("X-Inertia-Location")); {
	case status < http.StatusMultipleChoices:
		status = http.StatusForbidden
	case a.opts.Nginx && target != "":
		a.Header().Set("Location", target)
		status = http.StatusUnauthorized
	}
	a.ResponseWriter.WriteHeader(status)
}

func (a *answer) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusForbidden)
	return a.ResponseWriter.Write(p)
}
