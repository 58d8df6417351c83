package middleware_test

import (
	"bufio"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
)

const (
	multipartForm = "Content-Type: multipart/form-data; boundary=B"
	lastBoundary  = "--B--\r\n"
)

func fieldPart(name, value string) string {
	return "--B\r\nContent-Disposition: form-data; name=\"" + name + "\"\r\n\r\n" + value + "\r\n"
}

func filePart(name, content string) string {
	return fieldPart(name+`"; filename="a.txt`, content)
}

// wantEcho fails the test unless the request is let in and its handler reads the whole body.
func (b sharedBrowser) wantEcho(t *testing.T, path, body, contentType string) {
	t.Helper()
	res := b.Do("POST "+path+" "+body, b.cookie, contentType).Want(200)
	if res.Body != body {
		t.Errorf("%s, %s: the handler read %d bytes of %d", path, contentType, len(res.Body), len(body))
	}
}

// dial sends the head of a POST, and returns the connection for its body and a reader of the answer.
func (b sharedBrowser) dial(t *testing.T, path string, headers ...string) (*net.TCPConn, *bufio.Reader) {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(b.URL, "http://"))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))

	fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: app.test\r\n%s\r\n%s\r\n\r\n", path, b.cookie, strings.Join(headers, "\r\n"))
	return conn.(*net.TCPConn), bufio.NewReader(conn)
}

func wantAnswer(t *testing.T, answers *bufio.Reader, status int, text string) {
	t.Helper()
	res, err := http.ReadResponse(answers, nil)
	must(t, err)
	defer res.Body.Close()

	body, err := io.ReadAll(res.Body)
	must(t, err)
	if res.StatusCode != status || !strings.Contains(string(body), text) {
		t.Fatalf("the answer is %d %.200s, want %d and %q", res.StatusCode, body, status, text)
	}
}

func TestSameUserReadsEverySpellingOfAForm(t *testing.T) {
	b := shareBrowser(testapp.New(t, config{}))
	urlEncoded := "a=1&sg_user=" + b.bobs + "&z=2"
	multipart := fieldPart("a", "1") + fieldPart("sg_user", b.bobs) + filePart("f", "text") + lastBoundary

	for contentType, body := range map[string]string{
		"application/x-www-form-urlencoded;charset=UTF-8":  urlEncoded,
		"Application/X-WWW-Form-URLEncoded ; charset=":     urlEncoded,
		`MULTIPART/Form-Data; charset=utf-8; Boundary="B"`: multipart,
		"multipart/form-data;boundary=B":                   "a preamble\n" + strings.ReplaceAll(multipart, "\r\n", "\n"),
	} {
		b.wantEcho(t, "/same", body, "Content-Type: "+contentType)
		b.Do("POST /same "+strings.Replace(body, b.bobs, b.alices, 1), b.cookie, "Content-Type: "+contentType).Want(409)
	}

	for contentType, body := range map[string]string{
		"":                                urlEncoded,
		"text/plain":                      urlEncoded,
		"application/json":                `{"sg_user":"` + b.bobs + `"}`,
		"multipart/form-data":             multipart,
		"multipart/form-data; boundary=C": multipart,
		"multipart/mixed; boundary=B":     multipart,
	} {
		b.Do("POST /same "+body, b.cookie, "Content-Type: "+contentType).Want(409)
	}

	b.Do("POST /same "+filePart("f", "text")+fieldPart("sg_user", b.bobs)+lastBoundary, b.cookie, multipartForm).Want(409)
	b.Do("POST /same "+filePart("sg_user", b.bobs)+lastBoundary, b.cookie, multipartForm).Want(409)
}

func TestHowMuchOfAFormSameUserReads(t *testing.T) {
	b := shareBrowser(testapp.New(t, config{}))
	field := "&sg_user=" + b.bobs
	padding := strings.Repeat("x", 10<<20-len(field))

	b.wantEcho(t, "/same", padding+field, testapp.Form)
	b.Do("POST /same x"+padding+field, b.cookie, testapp.Form).Want(409)

	after := func(size int) string {
		return fieldPart("a", padding[:size]) + fieldPart("sg_user", b.bobs) + lastBoundary
	}
	b.wantEcho(t, "/same", after(63<<10), multipartForm)
	b.Do("POST /same "+after(64<<10), b.cookie, multipartForm).Want(409)

	// An application's own limit on a form still holds, whether it is above ParseForm's or below.
	parse := b.Require(testapp.SameUser)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.ParseForm(), " ", len(r.PostForm))
	}))
	b.Mux.Handle("/large", http.MaxBytesHandler(parse, 20<<20))
	b.Mux.Handle("/small", http.MaxBytesHandler(parse, 100))

	b.Do("POST /large "+field+"&a=more"+padding, b.cookie, testapp.Form).Want(200, "<nil> 2")
	b.Do("POST /small "+field+"&a="+padding[:100], b.cookie, testapp.Form).Want(200, "request body too large")
}

func TestTheHandlerFindsTheBodyWhole(t *testing.T) {
	b := shareBrowser(testapp.New(t, config{}))
	same := b.Require(testapp.SameUser)

	// checked calls Check on whatever pick makes of the request, and then passes the request itself on.
	checked := func(pick func(*http.Request) *http.Request, next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if err := b.Check(pick(r), testapp.SameUser); err != nil {
				http.Error(w, err.Error(), http.StatusConflict)
				return
			}
			next.ServeHTTP(w, r)
		})
	}
	itself := func(r *http.Request) *http.Request { return r }
	aCopy := func(r *http.Request) *http.Request { return r.WithContext(context.WithoutCancel(r.Context())) }
	cloning := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(w, r.Clone(r.Context())) })
	}
	checksLate := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		testapp.Echo(w, r)
		if err := b.Check(r, testapp.SameUser); err != nil {
			t.Errorf("after the handler has read the body: %v", err)
		}
	})

	long := strings.Repeat("x", 20_000)
	for path, handler := range map[string]http.Handler{
		"/check":         checked(itself, testapp.Echo),
		"/check-a-copy":  checked(aCopy, testapp.Echo),
		"/check-a-clone": cloning(checked(itself, cloning(testapp.Echo))),
		"/check-late":    same(checksLate),
		"/two-gates":     same(cloning(same(testapp.Echo))),
		"/in-a-timeout":  same(http.TimeoutHandler(same(testapp.Echo), time.Minute, "")),
	} {
		b.Mux.Handle(path, handler)
		b.wantEcho(t, path, "a="+long+"&sg_user="+b.bobs+"&z="+long, testapp.Form)
		b.wantEcho(t, path, fieldPart("sg_user", b.bobs)+filePart("f", long)+lastBoundary, multipartForm)
		b.Do("POST "+path+" sg_user="+b.alices, b.cookie, testapp.Form).Want(409)
	}
}

func TestSameUserReadsAFormThatOuterMiddlewareHasParsed(t *testing.T) {
	b := shareBrowser(testapp.New(t, config{}))
	gate := b.Require(testapp.SameUser)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = r.ParseMultipartForm(1 << 20) // It fails for a URL-encoded form, but parses that too.
		fmt.Fprint(w, "title ", r.PostFormValue("title"))
	}))

	for path, parse := range map[string]func(*http.Request){
		"/parse-form": func(r *http.Request) { _ = r.ParseForm() }, // This leaves a multipart body unread.
		"/form-value": func(r *http.Request) { r.FormValue("csrf") },
	} {
		b.Mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			parse(r)
			gate.ServeHTTP(w, r)
		})

		for token, status := range map[string]int{b.bobs: 200, b.alices: 409, "": 409} {
			target := "POST " + path + "?sg_user=" + b.bobs + " "
			forms := []testapp.Response{
				b.Do(target+"title=kept&sg_user="+token, b.cookie, testapp.Form),
				b.Do(target+fieldPart("sg_user", token)+fieldPart("title", "kept")+lastBoundary, b.cookie, multipartForm),
			}
			for _, res := range forms {
				if res.Status != status || strings.Contains(res.Body, "title kept") != (status == 200) {
					t.Errorf("%s with %q: %d %s", path, token, res.Status, res.Body)
				}
			}
		}
	}
}

func TestAnUploadReachesItsHandlerWhileItIsStillBeingSent(t *testing.T) {
	b := shareBrowser(testapp.New(t, config{}))
	file := strings.Repeat("0123456789", 3_000_000)
	body := fieldPart("sg_user", b.bobs) + filePart("f", file) + lastBoundary

	reached := make(chan struct{})
	b.Mux.Handle("/upload", b.Require(testapp.SameUser)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		close(reached)

		hash := sha256.New()
		_, err := io.Copy(hash, r.Body)
		fmt.Fprintf(w, "%x %v", hash.Sum(nil), err)
	})))

	conn, answers := b.dial(t, "/upload", multipartForm, fmt.Sprint("Content-Length: ", len(body)))
	fmt.Fprint(conn, body[:1000])

	select {
	case <-reached:
	case <-time.After(time.Minute):
		t.Fatal("the gate waits for more than the first 1,000 bytes")
	}

	fmt.Fprint(conn, body[1000:])
	wantAnswer(t, answers, 200, fmt.Sprintf("%x <nil>", sha256.Sum256([]byte(body))))
}

func TestSameUserAndExpect100Continue(t *testing.T) {
	b := shareBrowser(testapp.New(t, config{}))
	body := "sg_user=" + b.bobs
	headers := []string{"Expect: 100-continue", testapp.Form, fmt.Sprint("Content-Length: ", len(body))}

	conn, answers := b.dial(t, "/same", headers...)
	wantAnswer(t, answers, 100, "")
	fmt.Fprint(conn, body)
	wantAnswer(t, answers, 200, body)

	// A wrong header is refused without asking for the body.
	_, answers = b.dial(t, "/same", append(headers, userHeader+b.alices)...)
	wantAnswer(t, answers, 409, userChanged)
}

func TestAFormThatIsCutShort(t *testing.T) {
	rec := &eventRecorder{t: t}
	b := shareBrowser(testapp.New(t, config{OnEvent: rec.onEvent}))

	// The handler must not take the part that has arrived for the whole form.
	conn, answers := b.dial(t, "/same", testapp.Form, "Content-Length: 1000")
	fmt.Fprint(conn, "sg_user="+b.bobs)
	must(t, conn.CloseWrite())
	wantAnswer(t, answers, 400, "unexpected EOF")

	// A client that hangs up before its token, as at a double click, has not been refused.
	conn, answers = b.dial(t, "/same", testapp.Form, "Content-Length: 1000")
	fmt.Fprint(conn, "title=a")
	must(t, conn.CloseWrite())
	wantAnswer(t, answers, 499, "")

	for _, e := range rec.events() {
		if e.Kind == middleware.EventRefusal {
			t.Errorf("a refusal was reported: %+v", e.Event)
		}
	}
}

// The handler turns an upload down without reading it, and the file's content looks like a request.
func TestTheRestOfAnUploadIsNeverServedAsARequest(t *testing.T) {
	a := testapp.New(t, config{})
	b := shareBrowser(a)

	refuse := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer r.Body.Close()
		if r.URL.Query().Has("duplex") {
			_ = http.NewResponseController(w).EnableFullDuplex()
		}
		w.WriteHeader(http.StatusRequestEntityTooLarge)
	})

	// No Load stands between the server and the gate.
	mux := http.NewServeMux()
	mux.Handle("/gate", a.Require(testapp.SameUser)(refuse))
	mux.HandleFunc("/check", func(w http.ResponseWriter, r *http.Request) {
		if a.Check(r, testapp.SameUser) == nil {
			refuse(w, r)
		}
	})
	server := httptest.NewServer(mux)
	defer server.Close()
	b.App = testapp.Remote(t, server.URL)

	for _, path := range []string{"/gate", "/gate?duplex", "/check"} {
		conn, answers := b.dial(t, path, multipartForm, "Content-Length: 1000000")
		fmt.Fprint(conn, fieldPart("sg_user", b.bobs), filePart("f", ""))

		// The server may read some of the body before it answers.
		go func() {
			_, _ = io.WriteString(conn, strings.Repeat("GET /inner HTTP/1.1\r\nHost: app.test\r\n\r\n", 20_000))
		}()
		wantAnswer(t, answers, http.StatusRequestEntityTooLarge, "")

		if res, err := http.ReadResponse(answers, nil); err == nil {
			t.Errorf("%s: the connection went on, with %s", path, res.Status)
		}
	}
}
