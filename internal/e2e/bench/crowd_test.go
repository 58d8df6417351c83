package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

// BenchmarkRevokedCrowd times the calls for an identity that has one live session and 100,000 revoked ones.
func BenchmarkRevokedCrowd(b *testing.B) {
	server := redistest.Start(b)
	m, _ := manager(b, server.Addr, redisstore.Options{})
	identity := store.Identity{ID: "crowded"}
	key := fmt.Sprintf("sessiongate:i:%x", store.OwnerOf(identity.ID))

	list := func() {
		_, err := m.Sessions(b.Context(), identity.ID)
		must(b, err)
	}
	revokeAll := func() {
		_, err := m.RevokeAll(b.Context(), identity.ID)
		must(b, err)
	}

	// report makes one call after a login. An older release's login would have deleted some fields.
	report := func(name string, call func(), deleted ...string) {
		login(b, m, identity)
		for _, field := range deleted {
			server.Do("hdel", key, field)
		}
		server.Do("slowlog", "reset")

		var took time.Duration
		commands := commandsDuring(server, func() { took = timed(call) })

		var longest time.Duration
		for _, slow := range server.Admin.SlowLogGet(b.Context(), 128).Val() {
			longest = max(longest, slow.Duration)
		}
		fmt.Printf("| %s | %v | %d | %v |\n", name, took, commands, longest)
	}

	each(100_000, func(int) { login(b, m, identity) })

	fmt.Println("| Call | Time | Commands | Longest command, if over 10 ms |\n|---|---|---|---|")
	report("RevokeAll of 100,000 live sessions", revokeAll)
	report("Sessions", list)
	report("RevokeAll", revokeAll)
	report("the first Sessions on an older release's data", list, "open", "digest")
	report("RevokeAll after an older release's login", revokeAll, "open")
}
