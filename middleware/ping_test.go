package middleware_test

import (
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

func TestPingAsksAStoreThatHasOnlyTheFirstReleasesMethods(t *testing.T) {
	st := newSpy()
	rec := &eventRecorder{t: t}
	a := testapp.New(t, config{Store: st, OnEvent: rec.onEvent})

	st.WantFinds(t, 1, func() { must(t, a.Ping(t.Context())) })

	st.Down.Store(true)
	testapp.WantError(t, a.Ping(t.Context()), middleware.ErrStoreUnavailable)

	st.Down.Store(false)
	must(t, a.Ping(t.Context()))

	if events := rec.events(); len(events) != 0 || st.Writes.Load() != 0 {
		t.Errorf("Ping made %d writes, and the events %+v", st.Writes.Load(), events)
	}
}

func TestPingIsNeverAnsweredFromRedissCache(t *testing.T) {
	server := redistest.Start(t)
	in := testapp.OnRedis(t, redistest.Client(t, server.Addr), redisstore.Options{}, config{})
	in.Warm(in.CookieUser("alice"))

	before := server.Calls("hget")
	for range 3 {
		must(t, in.Ping(t.Context()))
	}
	if reads := server.Calls("hget") - before; reads != 3 {
		t.Errorf("three calls made %d reads", reads)
	}

	server.Kill()
	testapp.WantError(t, in.Ping(t.Context()), middleware.ErrStoreUnavailable)
}
