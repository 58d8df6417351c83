package lifecycle

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// These limits keep a client from making its session's record large.
const (
	maxDevices         = 8
	maxClientTextBytes = 512
)

// withDevice returns a session's devices with the client of auth added, unless it is already among
// them. If there are then too many, it keeps the first device and the latest ones.
func withDevice(devices []store.Device, auth Authentication) []store.Device {
	address := clientText(auth.IPAddress)
	agent := clientText(auth.UserAgent)
	for _, device := range devices {
		if device.IPAddress == address && device.UserAgent == agent {
			return devices
		}
	}

	devices = append(devices, store.Device{ID: uuid.New(), IPAddress: address, UserAgent: agent})
	if excess := len(devices) - maxDevices; excess > 0 {
		devices = slices.Delete(devices, 1, 1+excess)
	}
	return devices
}

// clientText makes a client's text fit to keep. The result is valid UTF-8, and a long text is cut
// between two characters.
func clientText(text string) string {
	text = strings.ToValidUTF8(text, "\uFFFD")
	if len(text) <= maxClientTextBytes {
		return text
	}

	end := maxClientTextBytes
	for !utf8.RuneStart(text[end]) {
		end--
	}

	// Without the copy, the session would keep the whole of the long header in memory.
	return strings.Clone(text[:end])
}

// PrintableText makes a client's text fit for a log or a message. It removes the characters that could
// begin a new line, command a terminal or reorder the text around them, and cuts what is left.
func PrintableText(text string) string {
	withoutControls := strings.Map(func(c rune) rune {
		if unicode.In(c, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control) {
			return -1
		}
		return c
	}, text)

	return clientText(withoutControls)
}
