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

// As many threads can restore pages at once. A decoder is mapped when it is first needed.
enum { DECODERS = 64, CONTEXT_SIZE = 104 << 10, TABLES_SIZE = 28 << 10 };

struct dictionary {
	uint64_t mount;
	uint32_t generation;
	const uint8_t *bytes; // in the mount's memory, which may be mapped anew
	const ZSTD_DDict *tables;
};

struct decoder {
	ZSTD_DCtx *context;
	struct dictionary dictionaries[SHARED_DICTIONARIES];
	_Alignas(64) uint8_t item[SHARED_BUFFER_SIZE], page[SHARED_BUFFER_SIZE];
	_Alignas(64) uint8_t context_space[CONTEXT_SIZE], tables_space[SHARED_DICTIONARIES][TABLES_SIZE];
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

static int claim_decoder(uint64_t earlier_claims) {
	for (uint64_t taken = busy; ~taken != 0; taken = busy) {
		int number = __builtin_ctzll(~taken);
		own_claims = earlier_claims | 1ULL << number;
		if (!atomic_compare_exchange_weak(&busy, &taken, taken | 1ULL << number))
			continue;
		if (decoders[number] || (decoders[number] = map(NULL, sizeof(struct decoder), PROT_READ | PROT_WRITE, -1)))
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
			memset(d, 0, offsetof(struct decoder, item));
	}
	busy &= own_claims;
}

// load_dictionary returns false if the daemon is replacing it.
static bool load_dictionary(struct decoder *d, const struct mount *m, unsigned id) {
	const struct shared_dictionary *from = &m->control->dictionaries[id];
	struct dictionary *known = &d->dictionaries[id], now = {m->id, from->generation, from->bytes, NULL};
	if (known->mount == now.mount && known->generation == now.generation && known->bytes == now.bytes)
		return true;
	size_t length = *(const volatile uint32_t *)&from->length;
	known->bytes = NULL;
	if (now.generation % 2 != 0 || length > SHARED_DICTIONARY_SIZE)
		return false;
	if (length > 0)
		now.tables =
		    ZSTD_initStaticDDict(d->tables_space[id], TABLES_SIZE, now.bytes, length, ZSTD_dlm_byRef, ZSTD_dct_auto);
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
	if (!d->context)
		d->context = ZSTD_initStaticDCtx(d->context_space, CONTEXT_SIZE);
	if (!d->context || !copy_item(m, s, &item, d->item))
		return false;
	unsigned id = item.dictionary % SHARED_DICTIONARIES;
	return load_dictionary(d, m, id) &&
	       ZSTD_decompress_usingDDict(d->context, d->page, size, d->item, item.length, d->dictionaries[id].tables) ==
	           size &&
	       page_sum(d->page, size) == item.sum;
}

bool restore_page(const struct mount *m, const struct sighting *s, struct part_of_page wanted) {
	uint64_t earlier_claims = own_claims; // those of the call that a signal has interrupted
	int number = claim_decoder(earlier_claims);
	if (number == DECLINED)
		return false;
	bool restored = decode(decoders[number], m, s);
	if (restored)
		deliver(wanted.to, decoders[number]->page + wanted.start, wanted.length);
	release_decoder(number, earlier_claims);
	return restored;
}

#endif
