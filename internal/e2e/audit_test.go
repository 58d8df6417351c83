package e2e

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
)

func TestTheAuditLog(t *testing.T) {
	t.Parallel()
	file, err := os.Create(filepath.Join(t.TempDir(), "audit.log"))
	must(t, err)
	defer file.Close()

	cfg := middleware.Config{ClientIP: testapp.AddressHeader, OnEvent: recipes.AuditLog(slog.New(slog.NewTextHandler(file, nil)))}
	a := testapp.New(t, cfg).WithLogin(new(testapp.Directory).Options())

	a.Do("GET /active").Want(401)
	a.SendPassword("", "alice", "wrong", "From: 203.0.113.9", "User-Agent: curl/8.14.1").Want(422)
	cookie := a.SendPassword("", "alice", "right", "From: 198.51.100.7", "User-Agent: Mozilla/5.0 (X11; Linux x86_64)").Want(303).Keep("")
	a.Do("GET /aal2", cookie, "From: 198.51.100.7", "User-Agent: \u0085\" address=192.0.2.1").Want(403)

	logged, err := os.ReadFile(file.Name())
	must(t, err)

	varying := regexp.MustCompile(`time=\S+|session=\S+`)
	want := printed(t, "docs/audit.md", "text") +
		`time=t level=INFO msg=refusal address=198.51.100.7 identity=alice session=s method="" ` +
		`reason=session_aal2_required user_agent="\" address=192.0.2.1"` + "\n"
	if varying.ReplaceAllString(string(logged), "") != varying.ReplaceAllString(want, "") {
		t.Errorf("the log is:\n%s\nwant:\n%s", logged, want)
	}
}

func TestTheNoticeOfANewDevice(t *testing.T) {
	t.Parallel()
	outbox := make(chan string, 10)
	outage := make(chan error, 1)

	notices := recipes.DeviceNotices{
		DB: databases.StartPostgres(t).NewDatabase(t).Open(t),
		Queue: func(_ context.Context, e middleware.Event) error {
			if len(outage) > 0 {
				return <-outage
			}

			outbox <- e.IdentityID + " " + e.IPAddress + " " + e.UserAgent
			return nil
		},
	}
	_, err := notices.DB.Exec(printed(t, "docs/audit.md", "sql"))
	must(t, err)

	a := testapp.New(t, middleware.Config{
		ClientIP:           testapp.AddressHeader,
		OnEvent:            notices.OnEvent,
		SecondFactorWithin: time.Minute,
		AvailableAAL:       testapp.AvailableAAL,
	})
	laptop := []string{"From: 192.0.2.1", "User-Agent: laptop"}
	phone := []string{"From: 192.0.2.1", "User-Agent: phone\xff"}

	a.Do("POST /logout", a.CookieUser("single", laptop...).Auth).Want(200)
	a.CookieUser("single", laptop...)
	a.CookieUser("single", "From: 203.0.113.9", "User-Agent: laptop")

	outage <- errors.New("the outbox is down")
	a.CookieUser("single", phone...)
	a.CookieUser("single", phone...)

	// A password alone is not yet a sign-in.
	pending := a.CookieUser("alice", phone...)
	a.Do("POST /reauth?id=alice&method=totp", append(laptop, pending.Auth)...).Want(200)

	close(outbox)
	var got []string
	for message := range outbox {
		got = append(got, message)
	}

	want := []string{"single 192.0.2.1 laptop", "single 203.0.113.9 laptop", "single 192.0.2.1 phone\ufffd", "alice 192.0.2.1 laptop"}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}
