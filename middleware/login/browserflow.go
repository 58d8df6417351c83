package login

import (
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/store"
)

// Nothing is stored for a browser flow. Its id is this prefix, and then the flow's parameters in sealed
// form. Since that is no UUID, an older release refuses it, and does not answer it with a token.
const browserFlowPrefix = "browser_"

// maxFlowParamsBytes keeps a flow's id short enough for a URL, and for the Sealer to open.
const maxFlowParamsBytes = 2500

func isBrowserFlowID(id string) bool {
	return strings.HasPrefix(id, browserFlowPrefix)
}

// newBrowserFlowID returns the id of a flow that asks for what this step asks for.
func (s *step) newBrowserFlowID() string {
	params := s.flowParams()
	params.Set(epochParam, s.parts.Cookies.Epoch(s.r.Header["Cookie"]))
	if len(params.Encode()) > maxFlowParamsBytes {
		params.Del("return_to")
	}

	expiresAt := time.Now().Add(flowLifetime)
	return browserFlowPrefix + s.flowSealer.Seal([]byte(params.Encode()), nil, expiresAt)
}

// openBrowserFlow unseals a flow's id. It reports false if the id is not genuine.
func (f *Flow) openBrowserFlow(id string) (cookie.Opened, bool) {
	return f.flowSealer.Open(strings.TrimPrefix(id, browserFlowPrefix), nil)
}

// paramsOf returns the query that an opened id stands for. The flow's own parameters are all set, so
// that none is taken from the body.
func paramsOf(id string, opened cookie.Opened) url.Values {
	// The payload was made by newBrowserFlowID, so it parses.
	sealed, _ := url.ParseQuery(string(opened.Payload))

	return url.Values{
		"return_to": {sealed.Get("return_to")},
		"refresh":   {sealed.Get("refresh")},
		"aal":       {sealed.Get("aal")},
		epochParam:  {sealed.Get(epochParam)},
		"flow":      {id},
	}
}

// makeBrowserFlow changes those members in which a browser flow differs from a native one.
func (s *step) makeBrowserFlow(flow *oryFlow) {
	flow.Type = "browser"
	flow.ReturnTo = s.intent.ReturnTo
	flow.RequestURL = s.absolute(s.loginURL(s.level).String())

	if opened, ok := s.openBrowserFlow(flow.ID); ok {
		flow.ExpiresAt = opened.Expires.UTC()
		flow.IssuedAt = flow.ExpiresAt.Add(-flowLifetime)
	}

	// As in Kratos, a prompt says why it is shown. Clients translate the message by its id.
	switch {
	case s.intent.Session != nil && s.intent.Refresh:
		flow.UI.Messages = []uiText{labelText(1010003, "Confirm that it is you.")}
	case s.intent.Ask == store.AAL2:
		flow.UI.Messages = []uiText{labelText(1010004, "Enter your second factor.")}
	}

	// The origin check does the work of Kratos's CSRF token, but apps expect to find its field.
	csrfToken := uiNode{
		Type:       "input",
		Group:      "default",
		Attributes: uiAttributes{NodeType: "input", Name: "csrf_token", Type: "hidden", Value: "unused", Required: true},
		Messages:   []uiText{},
	}
	flow.UI.Nodes = slices.Insert(flow.UI.Nodes, 0, csrfToken)
}
