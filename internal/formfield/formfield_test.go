package formfield_test

import (
	"io"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/sessiongate/sessiongate/internal/formfield"
)

func FuzzPeek(f *testing.F) {
	f.Add("a=1&name=x+%41&name=y")
	f.Add("n%61me&name=x")
	f.Add("--B\r\nContent-Disposition: form-data; name=name\r\n\r\nx\r\n--B--\r\n")

	f.Fuzz(func(t *testing.T, body string) {
		peek := func(contentType string) string {
			r := httptest.NewRequest("POST", "/", iotest.OneByteReader(strings.NewReader(body)))
			r.Header.Set("Content-Type", contentType)
			value := formfield.Peek(r, "name")

			left, err := io.ReadAll(r.Body)
			if err != nil || string(left) != body {
				t.Errorf("as %s, the body became %q, %v", contentType, left, err)
			}
			return value
		}

		peek("multipart/form-data; boundary=B")
		got := peek("application/x-www-form-urlencoded")

		// The handler must see the same value in a form that is well formed, unless the field is too long.
		form, err := url.ParseQuery(body)
		if err == nil && len(body) < 4<<10 && got != form.Get("name") {
			t.Errorf("Peek found %q, and net/url finds %q", got, form.Get("name"))
		}
	})
}
