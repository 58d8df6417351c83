package login

import (
	"net/http"
	"slices"
	"strings"

	"github.com/sessiongate/sessiongate/store"
)

// trustIfAsked trusts the browser if the user has ticked the box beside the second factor that they have
// just completed.
func (s *step) trustIfAsked(w http.ResponseWriter) {
	answersPrompt := s.intent.Ask == store.AAL2 && s.completed.Level() == store.AAL2
	if !s.parts.TrustsBrowsers || !answersPrompt || !wantsTrust(s.r) {
		return
	}

	// The user is signed in either way, and will only be asked again next time. The Manager has reported
	// its refusal, and has logged any outage.
	_ = s.manager.TrustBrowser(w, s.r)
}

// wantsTrust reports whether the form's box is ticked. A script may send a word for a box that is not.
func wantsTrust(r *http.Request) bool {
	value := strings.ToLower(r.PostForm.Get("trust"))
	return !slices.Contains([]string{"", "false", "off", "no", "0"}, value)
}
