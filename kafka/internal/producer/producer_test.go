package producer

import (
	"bytes"
	"encoding/hex"
	"testing"
)

// A placement is stored in the spool, so its layout belongs to that format's version.
func TestPlacementLayout(t *testing.T) {
	note, _ := hex.DecodeString("01000000000000000000000000000000" + "0000000000000002" + "0003" + "00000004" + "00000005")
	want := Placement{TopicID: [16]byte{1}, ProducerID: 2, Epoch: 3, Partition: 4, Sequence: 5}
	if got, ok := ParsePlacement(note); !ok || got != want || !bytes.Equal(want.Encode(), note) {
		t.Errorf("got %+v", got)
	}
}
