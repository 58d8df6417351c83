package testapp

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// valuesFixture is what a scene left in a store and in browsers. It was made at the instant at
// which testing/synctest's clock starts, and so has not expired there.
type valuesFixture struct {
	Secret  string
	Cookies map[string]string
	Records []store.Record
	Values  []storedValue
}

type storedValue struct {
	Visitor store.Visitor
	Name    string
	Data    []byte
}

// visitorSpy notes the visitors that are written to.
type visitorSpy struct {
	store.ValueStore
	written map[store.Visitor]bool
	added   []store.TokenKey
}

func (s *visitorSpy) WriteValue(ctx context.Context, c store.ValueChange) error {
	s.written[c.Holder.Visitor] = true
	return s.ValueStore.WriteValue(ctx, c)
}

func (s *visitorSpy) Apply(ctx context.Context, c store.Change) (store.Result, error) {
	if c.Add != nil {
		s.added = append(s.added, c.Add.Token)
	}
	return s.ValueStore.Apply(ctx, c)
}

// FromFixture returns an App in a bubble, with a fixture's sessions and visitors in its store, and the
// fixture's Cookie lines. If there is no such file, it records one from scene, and fails the test.
func FromFixture(t testing.TB, path string, scene func(*App) map[string]string) (*App, map[string]string) {
	return FromFixtureWith(t, path, middleware.Config{}, scene)
}

// FromFixtureWith is FromFixture for Apps that need more settings than a store and a secret.
func FromFixtureWith(t testing.TB, path string, cfg middleware.Config, scene func(*App) map[string]string) (*App, map[string]string) {
	if file := filepath.Join(testkit.Root(t), path); !exists(file) {
		WriteFixture(t, file, record(t, cfg, scene))
		t.Fatalf("%s was missing, and has been recorded from today's code", path)
	}
	var f valuesFixture
	Must(t, json.Unmarshal([]byte(testkit.ReadFile(t, path)), &f))
	st := memstore.New()
	for _, record := range f.Records {
		_, err := st.Apply(t.Context(), store.Change{Owner: record.Token.Owner, Add: &record})
		Must(t, err)
	}
	for _, v := range f.Values {
		Must(t, st.WriteValue(t.Context(), store.ValueChange{
			Holder: store.Holder{Visitor: v.Visitor}, Name: v.Name, Data: v.Data, NewVisitor: true, KeepUntil: time.Now().Add(time.Hour),
		}))
	}

	cfg.Store = st
	cfg.Secrets = []string{f.Secret}
	return NewInBubble(t, cfg), f.Cookies
}

func exists(file string) bool {
	_, err := os.Stat(file)
	return err == nil
}

func record(t testing.TB, cfg middleware.Config, scene func(*App) map[string]string) valuesFixture {
	st := &visitorSpy{ValueStore: memstore.New(), written: map[store.Visitor]bool{}}
	cfg.Store = st
	f := valuesFixture{Secret: Secret, Cookies: scene(NewInBubble(t, cfg))}
	for _, key := range st.added {
		if record, err := st.Find(t.Context(), store.Query{Token: key}); err == nil && record.Session.Active {
			f.Records = append(f.Records, *record)
		}
	}
	for visitor := range st.written {
		values, _ := st.Values(t.Context(), store.ValueQuery{Holder: store.Holder{Visitor: visitor}}) // none if it has ended
		for name, value := range values {
			f.Values = append(f.Values, storedValue{visitor, name, value.Data})
		}
	}
	return f
}
