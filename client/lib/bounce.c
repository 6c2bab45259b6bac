// Private memory for direct reads and writes.
//
// A read must be checked before the program sees it. A write must not change while it
// is under way, or a filesystem with checksums stores one that does not match.
#include "client.h"

#include <sys/mman.h>

// The units in use stay under 2 MiB with all else that the library takes. Calls for
// which none is left go through FUSE.
enum { UNIT = SHARED_BUFFER_SIZE, UNITS = 16 };

// A fork leaves the child all zeros. Were the pages copied on write instead, a read
// that is under way could end up in the child.
struct area {
	_Alignas(UNIT) _Atomic uint32_t busy; // a bit for each unit
	struct iovec vectors[UNITS];
	_Alignas(UNIT) uint8_t units[UNITS][UNIT];
};

static struct area *_Atomic area;
static _Atomic size_t writable; // its first bytes; the rest is not charged to the process

static bool make_writable(struct area *a, size_t length) {
	if (RAW(SYS_mprotect, a, length, PROT_READ | PROT_WRITE) != 0)
		return false;
	for (size_t seen = writable; seen < length && !atomic_compare_exchange_weak(&writable, &seen, length);) {
	}
	return true;
}

static struct area *get_area(void) {
	if (area)
		return area;
	uint8_t *reserved = map(NULL, sizeof(struct area) + UNIT, PROT_NONE, -1);
	if (!reserved)
		return NULL;
	struct area *none = NULL, *a = (struct area *)(reserved + (-(uintptr_t)reserved & (UNIT - 1)));
	if (RAW(SYS_madvise, a, sizeof *a, MADV_WIPEONFORK) != 0 || !make_writable(a, UNIT) ||
	    !atomic_compare_exchange_strong(&area, &none, a))
		RAW(SYS_munmap, reserved, sizeof *a + UNIT);
	return area;
}

bool claim_bounce(struct bounce *out, size_t length) {
	struct area *a = get_area();
	size_t count = (length + UNIT - 1) / UNIT;
	for (size_t first = 0; a && first + count <= UNITS;) {
		uint32_t busy = a->busy, claim = ((1U << count) - 1) << first;
		if (busy & claim) {
			first++;
		} else if (atomic_compare_exchange_weak(&a->busy, &busy, busy | claim)) {
			a->vectors[first] = (struct iovec){a->units[first], length};
			*out = (struct bounce){a->units[first], &a->vectors[first], claim};
			size_t end = offsetof(struct area, units) + (first + count) * UNIT;
			atomic_signal_fence(memory_order_seq_cst); // the vector must be older than the bytes
			if (end <= writable || make_writable(a, end))
				return true;
			release_bounce(out);
			return false;
		}
	}
	return false;
}

void release_bounce(const struct bounce *b) { area->busy &= ~b->claim; }

bool is_intact(const struct bounce *b) {
	atomic_signal_fence(memory_order_seq_cst);
	return area->busy & b->claim;
}
