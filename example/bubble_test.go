package main

import (
	"bytes"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
)

// inBubble runs a test in which time passes at once. The site has no socket, because the clock of
// testing/synctest stands still while anything waits on one.
func inBubble(t *testing.T, test func(*testing.T, site)) {
	t.Parallel()

	synctest.Test(t, func(t *testing.T) {
		opts, err := parseOptions(nil, io.Discard)
		must(t, err)
		data, err := openStorage(t.Context(), "")
		must(t, err)
		log := new(bytes.Buffer)
		a, err := newApp(t.Context(), opts, data, &net.TCPAddr{IP: net.IPv6loopback}, slog.New(slog.NewTextHandler(log, nil)))
		must(t, err)

		demo, err := a.accounts.seedDemo(t.Context())
		must(t, err)
		_, codes, _ := strings.Cut(demo, "Recovery codes: ")

		test(t, site{url: "http://example.test", codes: strings.Fields(codes), log: log, transport: handlerTransport{a.routes("")}})
	})
}

// A handlerTransport hands each request straight to a handler.
type handlerTransport struct {
	handler http.Handler
}

func (h handlerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	received := r.Clone(r.Context())
	received.Host = r.URL.Host
	received.RequestURI = r.URL.RequestURI()

	w := httptest.NewRecorder()
	h.handler.ServeHTTP(w, received)

	res := w.Result()
	res.Request = r
	return res, nil
}
