// Reading pages from the disk cache. cache/internal/disk/clients.go says when
// they can be believed.
#include "client.h"

// One miss in this many goes to the daemon, which times the disk by them.
enum { DAEMON_EVERY = 32 };

static bool lists(const volatile struct shared_disk_entry *e, uint32_t file, int64_t page) {
	return e->page == page && e->tag >> SHARED_DISK_FILE_SHIFT == file && !(e->tag & SHARED_DISK_STAGED);
}

// find_slot is the index's find, and returns 0 for a page that is not on the disk.
static uint32_t find_slot(const struct mount *m, uint32_t file, int64_t page) {
	enum { LONGEST_CHAIN = 64 }; // one that changes under us may have no end
	uint32_t slots = m->control->disk_slots, buckets = m->control->disk_buckets;
	uint64_t h = (uint64_t)file << 32 | (uint32_t)page >> SHARED_DISK_GROUP_BITS;
	h = (h ^ h >> 30) * 0xbf58476d1ce4e5b9;
	h = (h ^ h >> 27) * 0x94d049bb133111eb;
	uint32_t group = (uint32_t)((unsigned __int128)(h ^ h >> 31) * buckets >> 64);
	const volatile uint32_t *heads = (const volatile uint32_t *)(m->disk_index + slots);
	uint32_t slot = heads[(group + (uint32_t)page % (1U << SHARED_DISK_GROUP_BITS)) % buckets];
	for (int i = 0; i < LONGEST_CHAIN && slot != 0 && slot < slots; i++) {
		if (lists(&m->disk_index[slot], file, page))
			return slot;
		slot = m->disk_index[slot].next;
	}
	return 0;
}

bool disk_has(const struct handle *h, int64_t page) {
	static THREAD_LOCAL unsigned misses;
	uint32_t file = file_of(h)->on_disk;
	return file != 0 && h->mount->control->disk_healthy && ++misses % DAEMON_EVERY != 0 &&
	       find_slot(h->mount, file, page) != 0;
}

bool read_disk(const struct handle *h, int fd, uint8_t *pages, int64_t first, int64_t end) {
	const struct mount *m = h->mount;
	size_t size = (size_t)1 << m->control->page_shift;
	uint32_t file = file_of(h)->on_disk, slot = find_slot(m, file, first);
	// Pages that lie apart are the daemon's, which reads them in parallel.
	for (int64_t i = 0; i < end - first; i++)
		if (file == 0 || slot == 0 || slot + i >= m->control->disk_slots ||
		    !lists(&m->disk_index[slot + i], file, first + i))
			return false;
	long length = (end - first) * (long)size;
	if (!m->wakeup->disk_used) { // so that others are warned if this read never ends
		m->wakeup->disk_used = 1;
		notify(m, false);
	}
	if (RAW(SYS_pread64, fd, pages, length, slot * size) != length)
		return false;
	for (int64_t i = 0; i < end - first; i++) {
		const volatile struct shared_disk_entry *e = &m->disk_index[slot + i];
		uint32_t sum = page_sum(pages + (size_t)i * size, size);
		// The sum is read on both sides of the name, so that the two belong together.
		bool before = e->sum == sum;
		atomic_thread_fence(memory_order_acquire);
		bool named = lists(e, file, first + i);
		atomic_thread_fence(memory_order_acquire);
		if (!before || !named || e->sum != sum)
			return false;
	}
	return file_of(h)->on_disk == file;
}
