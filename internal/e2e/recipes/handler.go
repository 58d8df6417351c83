package recipes

import (
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/middleware"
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

	http.Error(w, err.Error(), http.StatusBadRequest)
}
