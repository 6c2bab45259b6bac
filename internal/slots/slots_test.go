package slots

import "testing"

func TestElementsKeepTheirPlaceAsTheArrayGrows(t *testing.T) {
	var a Array[int32]
	var elements []*int32
	for slot := range int32(3*ChunkLen + 1) {
		a.Cover(slot)
		*a.At(slot) = slot
		elements = append(elements, a.At(slot))
	}
	if a.Len() != 4*ChunkLen {
		t.Errorf("the array has %d slots, not four chunks", a.Len())
	}
	for slot, element := range elements {
		if a.At(int32(slot)) != element || *element != int32(slot) {
			t.Fatalf("slot %d has moved or changed", slot)
		}
	}
}
