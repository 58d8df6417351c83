package recipes

import (
	"context"
	"strings"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// ForTenant returns a Manager that knows only the identities whose ids begin with tenant + "/".
func ForTenant(tenant string, shared store.ValueStore, secret string) (*middleware.Manager, error) {
	return middleware.New(middleware.Config{Store: tenantStore{shared, tenant}, Secrets: []string{tenant + "/" + secret}})
}

type tenantStore struct {
	store.ValueStore
	tenant string
}

func (s tenantStore) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	record, err := s.ValueStore.Find(ctx, q)
	if err == nil && !strings.HasPrefix(record.Session.Identity.ID, s.tenant+"/") {
		return nil, store.ErrNotFound
	}
	return record, err
}
