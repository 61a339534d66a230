package standing_test

import (
	"slices"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/chain"
	"graphgateway/internal/standing"
)

func TestADeploymentIsInUseForAnHourAfterAQuery(t *testing.T) {
	book, now := standing.NewBook(chain.NewSet(time.Second)), time.Now()
	recent, old := graph.DeploymentID{1}, graph.DeploymentID{2}
	book.Page(recent, now.Add(-59*time.Minute))
	book.Page(old, now.Add(-61*time.Minute)).Prove() // which keeps its page for days
	if got := slices.Collect(book.InUse()); !slices.Equal(got, []graph.DeploymentID{recent}) {
		t.Errorf("in use: %v, want only %v", got, recent)
	}
}
