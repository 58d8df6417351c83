package recipes

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
)

// A handler is an HTTP handler that returns its error, and leaves the response to ServeHTTP.
type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h(w, r)
	if err == nil {
		return
	}

	// A refusal from the library knows how to write its own response.
	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
		refusal.ServeHTTP(w, r)
		return
	}

	slog.WarnContext(r.Context(), "a sign-in failed", "path", r.URL.Path, "error", err)

	// Only a Problem is written for the user. Any other error may describe your database or network.
	if problem, ok := errors.AsType[login.Problem](err); ok {
		http.Error(w, string(problem), http.StatusBadRequest)
		return
	}
	http.Error(w, "Something went wrong. Try again in a moment.", http.StatusInternalServerError)
}
