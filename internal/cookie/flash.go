package cookie

import (
	"encoding/binary"
	"net/http"
	"time"
)

// flashLifetime is how long a message waits to be shown.
const flashLifetime = 5 * time.Minute

// A Flash is a message that waits in the flash cookie until a page shows it.
type Flash struct {
	Kind string
	Text string

	// expires is in Unix milliseconds. Each message has its own expiry, so that adding a
	// message does not prolong the earlier ones.
	expires int64
}

// Flashes returns the messages that will be waiting once the browser has received the
// response, oldest first. They include the messages that the response itself adds.
func (j *Jar) Flashes(h http.Header, cookieLines []string) []Flash {
	opened := j.flash.open(After(cookieLines, h), nil)
	if len(opened) == 0 {
		return nil
	}

	now := time.Now().UnixMilli()
	var waiting []Flash
	for _, f := range decodeFlashes(opened[0].Payload) {
		if now < f.expires {
			waiting = append(waiting, f)
		}
	}
	return waiting
}

// AddFlash adds a message to those that are waiting, and reports whether they all fit into
// the cookie. If they do not, it changes nothing.
func (j *Jar) AddFlash(h http.Header, cookieLines []string, kind, text string) (fits bool) {
	flashes := j.Flashes(h, cookieLines)
	flashes = append(flashes, Flash{
		Kind:    kind,
		Text:    text,
		expires: time.Now().Add(flashLifetime).UnixMilli(),
	})

	c := j.flash.seal(encodeFlashes(flashes), nil, flashLifetime)
	if len(c.String()) > maxCookieBytes {
		return false
	}

	set(h, c)
	return true
}

// RemoveFlashes removes the flash cookie, if there is one.
func (j *Jar) RemoveFlashes(h http.Header, cookieLines []string) {
	j.flash.remove(h, cookieLines)
}

// encodeFlashes returns the payload of a flash cookie: the kind, text and expiry of each
// message in turn. Numbers are varints, and each string is preceded by its length.
func encodeFlashes(flashes []Flash) []byte {
	var payload []byte
	for _, f := range flashes {
		payload = appendString(payload, f.Kind)
		payload = appendString(payload, f.Text)
		payload = binary.AppendVarint(payload, f.expires)
	}
	return payload
}

// decodeFlashes reverses encodeFlashes. It does not check the payload, which must come from
// a sealed cookie: only AddFlash can have written that.
func decodeFlashes(payload []byte) []Flash {
	var flashes []Flash
	for len(payload) > 0 {
		var f Flash
		f.Kind, payload = readString(payload)
		f.Text, payload = readString(payload)
		f.expires, payload = readVarint(payload)
		flashes = append(flashes, f)
	}
	return flashes
}

func appendString(b []byte, s string) []byte {
	b = binary.AppendVarint(b, int64(len(s)))
	return append(b, s...)
}

func readString(b []byte) (s string, rest []byte) {
	length, b := readVarint(b)
	return string(b[:length]), b[length:]
}

func readVarint(b []byte) (n int64, rest []byte) {
	n, size := binary.Varint(b)
	return n, b[size:]
}
