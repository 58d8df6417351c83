package formfield

import (
	"bytes"
	"io"
	"math"
	"net/http"
	"reflect"
)

// A recorder reads a request's body, and keeps what it has read.
type recorder struct {
	body io.ReadCloser
	read bytes.Buffer

	// err is the error that ended the body. It has to be kept, because net/http reports only once
	// that a body was cut short. A second reader would take that body for a complete one.
	err error
}

func (rec *recorder) Read(p []byte) (int, error) {
	if rec.err != nil {
		return 0, rec.err
	}

	n, err := rec.body.Read(p)
	rec.read.Write(p[:n])
	rec.err = err
	return n, err
}

// maxBytesReaderType is the type of a body that [http.MaxBytesReader] has limited.
var maxBytesReaderType = reflect.TypeOf(http.MaxBytesReader(nil, http.NoBody, 0))

// replay returns a body that behaves as the recorded one would have, had nobody read it.
func (rec *recorder) replay() io.ReadCloser {
	body := replayedBody{recorded: rec}

	// ParseForm applies a limit of its own unless the body has this type. The application's limit is
	// still applied by the recorded body.
	if reflect.TypeOf(rec.body) == maxBytesReaderType {
		return http.MaxBytesReader(nil, body, math.MaxInt64)
	}
	return body
}

// A replayedBody yields what a recorder has kept, and then the rest of the body without keeping it.
type replayedBody struct {
	recorded *recorder
}

func (b replayedBody) Read(p []byte) (int, error) {
	if b.recorded.read.Len() > 0 {
		return b.recorded.read.Read(p)
	}
	if b.recorded.err != nil {
		return 0, b.recorded.err
	}
	return b.recorded.body.Read(p)
}

// Close leaves the recorded body for the server to close. Behind a replaced body, net/http would not notice
// that it had been closed early, and would take the rest of it for the connection's next request.
func (b replayedBody) Close() error {
	return nil
}
