package redact_test

import (
	"errors"
	"fmt"
	"net/url"
	"testing"

	"graphgateway/internal/lib/redact"
)

func TestErrorHidesEveryPartThatMayBeSecret(t *testing.T) {
	endpoint, _ := url.Parse("https://project-id:pw@rpc.example/v3/path-secret?key=query-secret")
	err := fmt.Errorf("read: %w", &url.Error{Op: "Post", URL: endpoint.Redacted(), Err: errors.New("v3 knows no project-id pw path-secret query-secret bearer")})
	if got, want := redact.Error(err, endpoint, "bearer").Error(), "read: v3 knows no … … … … …"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
