package dbsc

import (
	"encoding/json"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
)

// instructions are the body of a successful response. They tell a browser which cookie to keep
// fresh, or that it can stop.
type instructions struct {
	Identifier  string       `json:"session_identifier"`
	Continue    *bool        `json:"continue,omitempty"`
	RefreshURL  string       `json:"refresh_url,omitempty"` // by default, the URL that was called
	Scope       *scope       `json:"scope,omitempty"`
	Credentials []credential `json:"credentials,omitempty"`
	Initiators  []string     `json:"allowed_refresh_initiators,omitempty"`
}

type scope struct {
	IncludeSite bool `json:"include_site"`
}

type credential struct {
	Type       string `json:"type"`
	Name       string `json:"name"`
	Attributes string `json:"attributes"`
}

// writeInstructions tells the browser to keep the session's proof cookie fresh. It answers every
// refresh as well as the registration, so that browsers learn of a changed path or SameSite.
func (b *Binder) writeInstructions(w http.ResponseWriter, ref lifecycle.SessionRef) {
	name, attributes := b.cookies.DescribeDeviceProof(ref.ID)
	proofCookie := credential{
		Type:       "cookie",
		Name:       name,
		Attributes: attributes,
	}

	writeJSON(w, instructions{
		Identifier:  identifierOf(ref),
		RefreshURL:  b.path,
		Scope:       &scope{IncludeSite: false},
		Credentials: []credential{proofCookie},
		// Any site may cause a refresh. Otherwise a user who follows a link from another site
		// would arrive without a proof cookie.
		Initiators: []string{"*"},
	})
}

// writeStop tells the browser to stop refreshing a session, and to forget its key.
func writeStop(w http.ResponseWriter, identifier string) {
	writeJSON(w, instructions{Identifier: identifier, Continue: new(false)})
}

func writeJSON(w http.ResponseWriter, body instructions) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // A client that has gone cannot be told.
}
