package sqltest

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

func TestOutage(t *testing.T) { onEachServer(t, testOutage) }

func testOutage(t *testing.T, start starter) {
	server := start(t)
	d := server.NewDatabase(t)
	a, patient := app(t, d, sqlstore.Options{Timeout: 500 * time.Millisecond}), app(t, d, defaults)
	u := patient.CookieUser("alice")
	for name, fail := range map[string]func() (mend func()){
		"stopped": func() func() {
			server.Stop()
			return server.Start
		},
		"frozen": server.Freeze,
	} {
		mend, began := fail(), time.Now()
		testapp.InParallel(120, func(i int) {
			a.Do([]string{"GET /active", "POST /logout", "POST /set x"}[i%3], u.Auth).Want(503).WantHeader("Set-Cookie", "")
		})
		a.Do("GET /public", u.Auth).Want(200, "anonymous")
		testapp.WantError(t, a.Ping(t.Context()), middleware.ErrStoreUnavailable)
		if took := time.Since(began); took > 10*time.Second { // the driver would wait for ever
			t.Errorf("%s: the refusals took %v", name, took)
		}
		mend()
		testkit.Eventually(t, "the store has healed", func() bool { return a.Do("GET /active", u.Auth).Status == 200 })
	}
	patient.Do("GET /active", u.Auth).Want(200)
	server.Stop()
	server.Start()
	patient.Do("POST /logout", u.Auth).Want(200) // at once, although the pool's connections are dead
}

func TestAWriteThatTimedOutDoesNotUndoALaterOne(t *testing.T) { onEachServer(t, testLateWrite) }

func testLateWrite(t *testing.T, start starter) {
	server := start(t)
	for _, held := range []string{"ISOLATION LEVEL", "admin", "COMMIT"} {
		d, proxy := server.NewDatabase(t), redistest.NewProxy(t, server.Addr)
		other := app(t, d, defaults)
		d.Source = strings.Replace(d.Source, server.Addr, proxy.Addr, 1)
		slow, u := app(t, d, sqlstore.Options{Timeout: time.Second}), other.TokenUser("alice")
		_, release := proxy.HoldRequest(held)
		if slow.UpdateIdentity(t.Context(), store.Identity{ID: "alice", Traits: []byte(`"admin"`)}) == nil {
			t.Fatalf("the write succeeded with its %s held", held)
		}
		must(t, other.UpdateIdentity(t.Context(), store.Identity{ID: "alice", Traits: []byte(`"none"`)}))
		release()
		time.Sleep(200 * time.Millisecond)
		other.Do("GET /traits", u.Auth).Want(200, "none")
	}
}

func TestSerializationFailuresAndDeadlocksAreRetried(t *testing.T) {
	t.Parallel()
	d := databases.StartPostgres(t).NewDatabase(t)
	a := app(t, d, defaults)
	// A sequence is not rolled back, so the trigger fails twice, at the commit, and then never again.
	_, err := d.Open(t).Exec(`CREATE SEQUENCE attempts;
		CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			CASE nextval('attempts') WHEN 1 THEN RAISE serialization_failure; WHEN 2 THEN RAISE deadlock_detected; ELSE RETURN NULL; END CASE;
		END $$;
		CREATE CONSTRAINT TRIGGER fail AFTER INSERT ON sessiongate_sessions INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fail()`)
	must(t, err)
	a.Do("GET /active", a.TokenUser("alice").Auth).Want(200)
}

// churn logs users in and out until that fails or done is closed, and reports each token whose logout returned nil.
func churn(m *middleware.Manager, goroutines int, done <-chan struct{}, revoked func(token string)) error {
	errs := make([]error, goroutines)
	testapp.InParallel(goroutines, func(i int) {
		for errs[i] == nil {
			select {
			case <-done:
				return
			default:
			}
			r := httptest.NewRequest("POST", "/", nil)
			var grant middleware.Grant
			if grant, errs[i] = m.LoginToken(r, store.Identity{ID: fmt.Sprint(i % 8)}, store.Method{Name: "password"}); errs[i] != nil {
				return
			}
			r.Header.Set("X-Session-Token", grant.Token)
			if errs[i] = errors.Join(m.Check(r, middleware.Policy{}), m.Logout(httptest.NewRecorder(), r)); errs[i] == nil {
				revoked(grant.Token)
			}
		}
	})
	return errors.Join(errs...)
}

// Run by TestKillingAWriterLosesNoRevoke as a second process.
func TestWriterProcess(t *testing.T) {
	driver, source, ok := strings.Cut(os.Getenv("SQLTEST_WRITER"), " ")
	if !ok {
		t.Skip("it runs only as another test's process")
	}
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	must(t, churn(app(t, databases.Database{Driver: driver, Source: source}, defaults).Manager, 8, ctx.Done(), func(token string) { fmt.Println(token) }))
}

// Both processes write throughout, so this also shows that neither hears "database is locked".
func TestKillingAWriterLosesNoRevoke(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d := newDatabase(t)
		a, writer := app(t, d, defaults), exec.Command(os.Args[0], "-test.run", "^TestWriterProcess$")
		writer.Env = append(os.Environ(), "SQLTEST_WRITER="+d.Driver+" "+d.Source)
		out, err := writer.StdoutPipe()
		must(t, err)
		must(t, writer.Start())
		done, churned := make(chan struct{}), make(chan error)
		go func() { churned <- churn(a.Manager, 8, done, func(string) {}) }()

		var tokens []string
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if tokens = append(tokens, lines.Text()); !strings.HasPrefix(lines.Text(), "ory_st_") {
				t.Errorf("the other process says: %s", lines.Text())
			}
			if len(tokens) == 100 {
				must(t, writer.Process.Kill())
			}
		}
		_ = writer.Wait()
		close(done)
		must(t, <-churned)
		for _, token := range tokens {
			a.Do("GET /active", "X-Session-Token: "+token).Want(401)
		}
	})
}

func TestKillingTheServerLosesNoRevoke(t *testing.T) { onEachServer(t, testKilledServer) }

func testKilledServer(t *testing.T, start starter) {
	server := start(t)
	a := app(t, server.NewDatabase(t), defaults)
	var tokens sync.Map
	var revokes atomic.Int32
	failed := make(chan error)
	go func() {
		failed <- churn(a.Manager, 8, t.Context().Done(), func(token string) {
			tokens.Store(token, true)
			revokes.Add(1)
		})
	}()
	testkit.Eventually(t, "sessions have been revoked", func() bool { return revokes.Load() > 100 })
	server.Kill()
	testapp.WantError(t, <-failed, middleware.ErrStoreUnavailable)
	server.Start()
	for token := range tokens.Range {
		a.Do("GET /active", fmt.Sprint("X-Session-Token: ", token)).Want(401)
	}
}

func BenchmarkSQLiteChurn(b *testing.B) {
	for _, driver := range []string{"sqlite", "sqlite3"} {
		m := sessiontest.NewManager(b, middleware.Config{Store: databases.SQLite(driver)(b).Store(b, defaults)})
		ctx, stop := context.WithTimeout(b.Context(), 10*time.Second)
		var rounds atomic.Int32
		err := churn(m, 64, ctx.Done(), func(string) { rounds.Add(1) })
		stop()
		fmt.Printf("%s: 64 goroutines logged in and out %d times in 10 s; errors: %v\n", driver, rounds.Load(), err)
	}
}
