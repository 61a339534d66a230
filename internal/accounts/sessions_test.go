package accounts

import (
	"testing"
	"time"
)

// Replicas of two releases must agree on a session and on a nonce.
func TestSampleSessionIsOpened(t *testing.T) {
	n := embeddedSite(t).start()
	must(n.db.Exec(string(readBytes("testdata/sessions-v2.sql"))))
	if customer := must(n.Session(t.Context(), "sample")); customer.ID != alice {
		t.Errorf("the session is of %s", customer.ID)
	}
	nonce := must(n.Nonce(t.Context(), alice, "terms"))
	if nonce.Text != "b3866e3ca60227df1fed92e50595216e" {
		t.Errorf("nonce %s", nonce.Text)
	}

	token := must(n.OpenSession(t.Context(), nonce, time.Now().Add(time.Hour)))
	wantError(t, last(n.OpenSession(t.Context(), nonce, time.Now().Add(time.Hour))), ErrNotFound)
	wantError(t, last(n.Session(t.Context(), hashToken(token))), ErrNotFound) // what a backup would give away
}
