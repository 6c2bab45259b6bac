package control

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"testing"
)

func TestLongAnswerComesInPartsToItsAskerOnly(t *testing.T) {
	const asker, stranger = 1000, 1001
	want := bytes.Repeat([]byte("0123456"), maxValue/2)
	produce := func(Topic) ([]byte, error) { return want, nil }
	var responder Responder
	var got []byte
	for name := Prefix + string(TopicFiles); ; {
		part, err := responder.Answer(name, asker, produce)
		if err != nil || len(part) > maxValue {
			t.Fatalf("a part of %d bytes: %v", len(part), err)
		}
		got = append(got, part[ticketSize:]...)
		ticket := binary.LittleEndian.Uint64(part)
		if ticket == 0 {
			break
		}
		name = fmt.Sprint(Prefix, ticket)
		if _, err := responder.Answer(name, stranger, produce); err == nil {
			t.Fatal("another user fetched a part")
		}
	}
	if !bytes.Equal(got, want) || len(responder.pending) > 0 {
		t.Errorf("got %d bytes of %d, and %d parts are left", len(got), len(want), len(responder.pending))
	}
}

func TestUnfetchedAnswersAreBoundedForEachUser(t *testing.T) {
	var responder Responder
	for i := range 10 * maxPending {
		if _, err := responder.Answer(Prefix+string(TopicFiles), uint32(i%2), func(Topic) ([]byte, error) { return make([]byte, maxValue), nil }); err != nil {
			t.Fatal(err)
		}
	}
	if len(responder.pending) != 2*maxPending {
		t.Errorf("%d answers wait, want %d for each of two users", len(responder.pending), maxPending)
	}
}
