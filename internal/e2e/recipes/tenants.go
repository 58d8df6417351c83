package recipes

import (
	"context"
	"strings"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// ForTenant returns a Manager that knows only the identities whose ids begin with tenant + "/".
func ForTenant(tenant string, shared store.ValueStore, secret string) (*middleware.Manager, error) {
	return middleware.New(middleware.Config{
		Store: tenantStore{ValueStore: shared, tenant: tenant},

		// With a secret of its own, a tenant accepts no other tenant's cookies.
		Secrets: []string{tenant + "/" + secret},
	})
}

// A tenantStore is a shared store in which Find does not see the sessions of other tenants.
type tenantStore struct {
	store.ValueStore
	tenant string
}

func (s tenantStore) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	record, err := s.ValueStore.Find(ctx, q)
	if err != nil {
		return nil, err
	}

	if !strings.HasPrefix(record.Session.Identity.ID, s.tenant+"/") {
		return nil, store.ErrNotFound
	}
	return record, nil
}
