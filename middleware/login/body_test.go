package login_test

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
)

const (
	formType  = "application/x-www-form-urlencoded"
	jsonType  = "application/json"
	rightForm = "method=password&identifier=alice&password=right"
)

// post returns the status, and the passwords that reached the callback.
func post(t *testing.T, toAPI bool, body io.Reader, prepare func(*http.Request)) (status int, checked []string) {
	flow, err := login.New(sessiontest.NewManager(t, config{}), login.Options{
		Password: func(_ context.Context, name, password string) (store.Identity, error) {
			if name == "" || password == "" || !utf8.ValidString(name+password) || name != strings.TrimSpace(name) {
				t.Errorf("the callback was given %q and %q", name, password)
			}
			checked = append(checked, password)
			return store.Identity{ID: "id"}, nil
		},
	})
	testapp.Must(t, err)
	r, w, handler := httptest.NewRequest(http.MethodPost, "/", body), httptest.NewRecorder(), flow.Browser()
	if r.Header.Set("Content-Type", formType); toAPI {
		r.Header.Set("Content-Type", jsonType)
		handler = flow.API()
	}
	if prepare != nil {
		prepare(r)
	}
	handler.ServeHTTP(w, r)
	return w.Code, checked
}

func TestABadBodyReachesNoCallback(t *testing.T) {
	for toAPI, good := range map[bool]string{false: rightForm, true: rightPassword} {
		want := func(wanted int, body io.Reader, prepare func(*http.Request)) {
			t.Helper()
			if status, checked := post(t, toAPI, body, prepare); status != wanted || (checked != nil) != (wanted < 400) {
				t.Errorf("API %v, %.200v: status %d, want %d; checked %.20q", toAPI, body, status, wanted, checked)
			}
		}
		success, own, full, asMultipart := 303, formType, good+"&x=", 400
		if toAPI {
			success, own, full, asMultipart = 200, jsonType, good, 415
		}
		full += strings.Repeat(" ", 64<<10-len(full))
		want(success, strings.NewReader(full), nil)
		want(413, strings.NewReader(full+" "), nil)
		want(413, io.MultiReader(strings.NewReader(full+" ")), nil) // of unknown length
		want(400, io.MultiReader(strings.NewReader(good), iotest.ErrReader(io.ErrUnexpectedEOF)), nil)
		want(415, strings.NewReader(good), func(r *http.Request) { r.Header.Set("Content-Encoding", "gzip") })
		for kind, status := range map[string]int{
			"": 415, "text/plain": 415, "multipart/form-data; boundary=x": asMultipart, own + "x": 415, own + "; charset=iso-8859-1": 415,
			own + "; charset=utf-16": 415, strings.ToUpper(own) + `; Charset="UTF-8"`: success,
		} {
			want(status, strings.NewReader(good), func(r *http.Request) { r.Header.Set("Content-Type", kind) })
		}
		for _, body := range badBodies[toAPI] {
			want(400, strings.NewReader(body), nil)
		}
	}
}

var badBodies = map[bool][]string{
	false: {"", rightForm + "%", rightForm + "%e9", rightForm + "\xe9", rightForm + "&password=other", rightForm + ";x", "identifier=alice&password=right", rightPassword},
	true: {
		"", "null", "[]", `"text"`, rightPassword[:40], rightPassword + "{}", "\ufeff" + rightPassword, rightForm,
		`{"method":"password","identifier":"alice","password":1}`, `{"method":"password","identifier":["alice"],"password":"p"}`,
		`{"method":"password","identifier":"alice","password":"a","password":"b"}`, `{"METHOD":"password","identifier":"alice","password":"a"}`,
		`{"method":"password","identifier":"alice","password":"\ud800"}`, `{"method":"password","identifier":"alice","password":"` + "\xe9" + `"}`,
		`{"method":"oidc"}`,
	},
}

func TestAFormThatACSRFCheckHasParsed(t *testing.T) {
	if status, checked := post(t, false, strings.NewReader(rightForm), func(r *http.Request) { r.PostFormValue("csrf") }); status != 303 || len(checked) != 1 {
		t.Errorf("status %d, checked %q", status, checked)
	}
}

func FuzzForm(f *testing.F) {
	fuzzBody(f, false, rightForm, func(body string) string {
		fields, _ := url.ParseQuery(body)
		return fields.Get("password")
	})
}

func FuzzJSON(f *testing.F) {
	fuzzBody(f, true, rightPassword, func(body string) (password string) {
		var members map[string]json.RawMessage
		_ = json.Unmarshal([]byte(body), &members)
		_ = json.Unmarshal(members["password"], &password)
		return password
	})
}

// fuzzBody wants either a 4xx and no callback, or the password that the standard library reads.
func fuzzBody(f *testing.F, toAPI bool, good string, passwordIn func(string) string) {
	for _, body := range append(badBodies[toAPI], good) {
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body string) {
		status, checked := post(t, toAPI, strings.NewReader(body), nil)
		if refused := status/100 == 4; refused != (checked == nil) || status >= 500 || (!refused && checked[0] != passwordIn(body)) {
			t.Errorf("status %d, checked %q", status, checked)
		}
	})
}
