package storetest_test

import (
	"testing"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
	"github.com/sessiongate/sessiongate/store/storetest"
)

// The suite needs a running test, so this example is compiled but has no output.
func ExampleRun() {
	// In your package, declare this function as TestMyStore.
	_ = func(t *testing.T) {
		storetest.Run(t, func(*testing.T) store.Store {
			return memstore.New()
		})
	}
}
