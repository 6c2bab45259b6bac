// Restoring a compressed page inside the program, which spares two context switches.
#include "client.h"

#ifndef WITH_ZSTD

bool restore_page(const struct mount *m, const struct sighting *s, struct part_of_page wanted) {
	(void)m, (void)s, (void)wanted;
	return false;
}

void reset_decoders_after_fork(void) {}

#else

#define ZSTD_STATIC_LINKING_ONLY
#include <sys/mman.h>
#include <zstd.h>

// There is a decoder for each processor at most, which is mapped when it is first needed.
// It keeps the tables of a few dictionaries.
enum { DECODERS = 64, TABLES = 4, CONTEXT_SIZE = 104 << 10, TABLES_SIZE = 28 << 10 };

struct dictionary {
	uint64_t mount;
	uint32_t generation;
	const uint8_t *bytes; // in the mount's memory, which may be mapped anew
	const ZSTD_DDict *tables;
};

struct decoder {
	ZSTD_DCtx *context;
	struct dictionary dictionaries[TABLES];
	size_t page_size;
	_Alignas(64) uint8_t context_space[CONTEXT_SIZE], tables_space[TABLES][TABLES_SIZE];
	uint8_t buffers[]; // a page, and then an item
};

static struct decoder *decoders[DECODERS];
static _Atomic uint64_t busy;
static THREAD_LOCAL _Atomic uint64_t own_claims; // set first and cleared last

// A program that has its own zstd must not get calls from ours.
unsigned long long ZSTD_trace_decompress_begin(const void *context);
unsigned long long ZSTD_trace_decompress_begin(const void *context) { return (void)context, 0; }

static void release_decoder(int number, uint64_t earlier_claims) {
	busy &= ~(1ULL << number);
	own_claims = earlier_claims;
}

static int most_decoders(void) {
	static _Atomic int most;
	if (most == 0) {
		uint64_t processors[16] = {0};
		int count = RAW(SYS_sched_getaffinity, 0, sizeof processors, processors) < 0 ? DECODERS : 0;
		for (size_t i = 0; i < sizeof processors / sizeof *processors; i++)
			count += __builtin_popcountll(processors[i]);
		most = count < DECODERS ? count : DECODERS;
	}
	return most;
}

// fit_decoder returns false if there is no memory.
static bool fit_decoder(struct decoder **place, size_t page_size) {
	struct decoder *old = *place;
	if (old && old->page_size >= page_size)
		return true;
	struct decoder *d = map(NULL, sizeof *d + 2 * page_size, PROT_READ | PROT_WRITE, -1);
	if (!d)
		return false;
	d->page_size = page_size;
	*place = d;
	if (old)
		RAW(SYS_munmap, old, sizeof *old + 2 * old->page_size);
	return true;
}

static int claim_decoder(uint64_t earlier_claims, size_t page_size) {
	for (uint64_t taken = busy; ~taken != 0 && __builtin_ctzll(~taken) < most_decoders(); taken = busy) {
		int number = __builtin_ctzll(~taken);
		own_claims = earlier_claims | 1ULL << number;
		if (!atomic_compare_exchange_weak(&busy, &taken, taken | 1ULL << number))
			continue;
		if (fit_decoder(&decoders[number], page_size))
			return number;
		release_decoder(number, earlier_claims);
		break;
	}
	own_claims = earlier_claims;
	return DECLINED;
}

// Another thread's decoder may have been copied in the middle of a change.
void reset_decoders_after_fork(void) {
	for (uint64_t left = busy & ~own_claims; left != 0; left &= left - 1) {
		struct decoder *d = decoders[__builtin_ctzll(left)];
		if (d)
			memset(d, 0, offsetof(struct decoder, page_size));
	}
	busy &= own_claims;
}

// load_dictionary returns false if the daemon is replacing it.
static bool load_dictionary(struct decoder *d, const struct mount *m, unsigned id) {
	const struct shared_dictionary *from = &m->control->dictionaries[id];
	struct dictionary *known = &d->dictionaries[id % TABLES], now = {m->id, from->generation, from->bytes, NULL};
	if (known->mount == now.mount && known->generation == now.generation && known->bytes == now.bytes)
		return true;
	size_t length = *(const volatile uint32_t *)&from->length;
	known->bytes = NULL;
	if (now.generation % 2 != 0 || length > SHARED_DICTIONARY_SIZE)
		return false;
	if (length > 0)
		now.tables = ZSTD_initStaticDDict(d->tables_space[id % TABLES], TABLES_SIZE, now.bytes, length, ZSTD_dlm_byRef,
		                                  ZSTD_dct_auto);
	atomic_thread_fence(memory_order_acquire);
	if ((length > 0 && !now.tables) || from->generation != now.generation)
		return false;
	*known = now;
	return true;
}

// copy_item takes each address from the item only once the version has vouched for it.
static bool copy_item(const struct mount *m, const struct sighting *s, struct shared_item *item, uint8_t *to) {
	uint32_t shift = m->control->page_shift;
	size_t size = (size_t)1 << shift, start = (size_t)s->packed << (shift - SHARED_ITEM_UNIT_BITS);
	memcpy(item, m->frames + start, sizeof *item);
	if (!version_stands(s) || sizeof *item + item->length > size)
		return false;
	size_t room = size - start % size - sizeof *item, head = item->length < room ? item->length : room;
	memcpy(to, m->frames + start + sizeof *item, head);
	if (head < item->length)
		memcpy(to + head, m->frames + ((size_t)(uint32_t)item->rest << shift), item->length - head);
	return version_stands(s);
}

static bool decode(struct decoder *d, const struct mount *m, const struct sighting *s) {
	size_t size = (size_t)1 << m->control->page_shift;
	struct shared_item item;
	uint8_t *packed = d->buffers + size;
	if (!d->context)
		d->context = ZSTD_initStaticDCtx(d->context_space, CONTEXT_SIZE);
	if (!d->context || !copy_item(m, s, &item, packed))
		return false;
	unsigned id = item.dictionary % SHARED_DICTIONARIES;
	return load_dictionary(d, m, id) &&
	       ZSTD_decompress_usingDDict(d->context, d->buffers, size, packed, item.length,
	                                  d->dictionaries[id % TABLES].tables) == size &&
	       page_sum(d->buffers, size) == item.sum;
}

bool restore_page(const struct mount *m, const struct sighting *s, struct part_of_page wanted) {
	uint64_t earlier_claims = own_claims; // those of the call that a signal has interrupted
	int number = claim_decoder(earlier_claims, (size_t)1 << m->control->page_shift);
	if (number == DECLINED)
		return false;
	bool restored = decode(decoders[number], m, s);
	if (restored)
		deliver(wanted.to, decoders[number]->buffers + wanted.start, wanted.length);
	release_decoder(number, earlier_claims);
	return restored;
}

#endif
