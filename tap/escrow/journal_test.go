package escrow

import "testing"

func TestADepositCountsForADayUnlessItFails(t *testing.T) {
	sent := journal{Block: 5, Pending: &pending{action: action{Deposits: []deposit{{large, grt(64)}, {small, grt(16)}}}}}
	if got := sent.spent(onDay(200)); got != grt(80) {
		t.Errorf("%s GRT are reserved while it is pending", decimal(got))
	}
	if failed := sent.released(7); !failed.spent(onDay(100)).IsZero() || failed.Block != 7 || len(failed.Funded) != 0 {
		t.Errorf("after a revert: %+v", failed)
	}
	mined := sent.committed(7, onDay(100))
	if mined.Pending != nil || mined.Block != 7 || len(mined.Funded) != 2 || mined.spent(onDay(100.99)) != grt(80) || !mined.spent(onDay(101)).IsZero() {
		t.Errorf("after it was mined: %+v", mined)
	}
	mined.Pending = &pending{action: action{Closes: &large}}
	if closed := mined.committed(6, onDay(130)); closed.Block != 7 || len(closed.Spends) != 0 || len(closed.Funded) != 1 || len(mined.Funded) != 2 {
		t.Errorf("after a withdrawal: %+v, from %+v", closed, mined)
	}
}
