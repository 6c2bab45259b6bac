// Telling the daemon what was served, and handing it the pages that were read.
#include "client.h"

#include <linux/futex.h>

// With this many buffers full, the daemon is called rather than left to its timer.
// A lower number would wake it more often, and a higher one touch more memory.
enum { URGENT_BUFFER = 16 };

static uint32_t backlog(const struct mount *m) {
	uint32_t tail = m->queue->tail; // first, so that it cannot pass the head
	return m->sender->head - tail;
}

bool queue_has_room(const struct mount *m) { return backlog(m) < SHARED_QUEUE_RECORDS - SHARED_BUFFERS; }

static void notify(const struct mount *m, bool urgent) {
	struct shared_wakeup *w = m->wakeup;
	_Atomic uint64_t *pending = &w->pending[m->sender->process / 64];
	uint64_t bit = 1ULL << m->sender->process % 64;
	if (!(*pending & bit))
		*pending |= bit;
	if ((urgent || m->control->asleep) && !w->called && !atomic_exchange(&w->called, 1))
		RAW(SYS_futex, &w->called, FUTEX_WAKE, 1);
}

bool report(const struct handle *h, struct call call) {
	const struct mount *m = h->mount;
	uint32_t tail = 0, head = 0;
	do {
		tail = m->queue->tail;
		head = m->sender->head;
		if (head - tail >= SHARED_QUEUE_RECORDS) {
			notify(m, true);
			return false;
		}
	} while (!atomic_compare_exchange_weak(&m->sender->head, &head, head + 1));
	struct shared_record *r = &m->queue->records[head % SHARED_QUEUE_RECORDS];
	r->handle = h->number;
	r->offset = call.offset;
	r->length = call.length;
	r->thread = thread_id();
	r->micros = call.micros;
	r->kind = call.kind;
	r->buffer = call.buffer;
	r->sequence = head + 1;
	notify(m, call.urgent || head - tail >= SHARED_QUEUE_RECORDS / 2);
	return true;
}

int claim_buffer(struct mount *m) {
	for (int i = 0; i < SHARED_BUFFERS; i++) {
		uint64_t bit = 1ULL << i;
		if (m->queue->seals[i].full || atomic_fetch_or(&m->sender->busy, bit) & bit)
			continue;
		if (!m->queue->seals[i].full)
			return i;
		release_buffer(m, i);
	}
	return DECLINED;
}

void release_buffer(struct mount *m, int buffer) { m->sender->busy &= ~(1ULL << buffer); }

bool still_claimed(const struct mount *m, int buffer) {
	atomic_signal_fence(memory_order_seq_cst);
	return m->sender->busy >> buffer & 1;
}

// checksum is shared.Checksum.
static uint64_t checksum(uint64_t seed, const uint8_t *pages, size_t bytes) {
	typedef uint64_t pair __attribute__((vector_size(16)));
	pair low = {0}, high = {0};
	for (size_t at = 0; at < bytes; at += sizeof(pair)) {
		pair words;
		memcpy(&words, pages + at, sizeof words);
		low += words;
		high += low;
	}
	return mix(mix(mix(mix(seed, low[0]), low[1]), high[0]), high[1]);
}

void hand_over(const struct handle *h, struct call call, uint64_t stamp, size_t bytes) {
	struct shared_queue *q = h->mount->queue;
	struct shared_seal *seal = &q->seals[call.buffer];
	// The sum is of private memory, so that damage to the shared copy shows.
	const uint8_t *pages = h->mount->sender->bounce[call.buffer];
	uint64_t sum = checksum(mix(stamp, (uint64_t)call.offset), pages, bytes);
	if (!still_claimed(h->mount, call.buffer))
		return;
	seal->stamp = stamp;
	seal->sum = sum;
	memcpy(q->pages[call.buffer], pages, bytes);
	seal->full = 1;
	call.urgent = call.buffer >= URGENT_BUFFER;
	if (!report(h, call))
		seal->full = 0;
}
