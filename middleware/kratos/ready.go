package kratos

import (
	"context"
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/failurelog"
)

const notReady failurelog.Source = "sessiongate: Kratos is not ready"

// checkReady asks Kratos whether it can reach its database. Asking whoami would not tell, because
// Kratos then answers 401, as it does for an unknown token.
func (s *server) checkReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()

	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.readyURL, nil)
	if err != nil {
		return err
	}

	res, err := s.client.Do(req)
	if err != nil {
		return fmt.Errorf("kratos: %w", err)
	}
	defer res.Body.Close()

	// Reading the answer lets its connection be used again.
	if _, err := readBody(res); err != nil {
		return err
	}

	switch res.StatusCode {
	case http.StatusOK:
		return nil
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound:
		// A gateway in front of Kratos hides the route, so whoami's answer is all that can be known.
		return nil
	}
	return fmt.Errorf("kratos: /health/ready answered with status %d", res.StatusCode)
}
