package caching

import (
	"bufio"
	"io"
	"net"
	"net/http"
)

// Enforce returns a writer whose response has "Cache-Control: no-store" whatever the handler
// sets. It is for a response that carries a cookie of which the handler knows nothing.
//
// Call finish after the handler returns, in case the handler has written nothing.
func Enforce(w http.ResponseWriter) (_ http.ResponseWriter, finish func()) {
	wrapper := &noStoreWriter{ResponseWriter: w}
	return wrapper, wrapper.forbidCaching
}

// A noStoreWriter forbids caching just before each call that may send the header. It has the
// optional methods of net/http's own writer, because handlers look for them by type assertion.
type noStoreWriter struct {
	http.ResponseWriter
}

func (w *noStoreWriter) forbidCaching() {
	Forbid(w.Header())
}

// Unwrap lets [http.ResponseController] reach the underlying writer.
func (w *noStoreWriter) Unwrap() http.ResponseWriter {
	return w.ResponseWriter
}

func (w *noStoreWriter) WriteHeader(status int) {
	w.forbidCaching()
	w.ResponseWriter.WriteHeader(status)
}

func (w *noStoreWriter) Write(p []byte) (int, error) {
	w.forbidCaching()
	return w.ResponseWriter.Write(p)
}

func (w *noStoreWriter) ReadFrom(r io.Reader) (int64, error) {
	w.forbidCaching()
	return io.Copy(w.ResponseWriter, r)
}

func (w *noStoreWriter) Flush() {
	_ = w.FlushError() // http.Flusher cannot report an error.
}

func (w *noStoreWriter) FlushError() error {
	w.forbidCaching()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *noStoreWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

// CloseNotify implements the deprecated http.CloseNotifier, because gin's streaming responses
// panic on a writer that lacks it.
func (w *noStoreWriter) CloseNotify() <-chan bool {
	notifier, ok := w.ResponseWriter.(interface{ CloseNotify() <-chan bool })
	if !ok {
		return nil
	}
	return notifier.CloseNotify()
}
