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

void notify(const struct mount *m, bool urgent) {
	struct shared_wakeup *w = m->wakeup;
	_Atomic uint64_t *pending = &w->pending[m->sender->process / 64];
	uint64_t bit = 1ULL << m->sender->process % 64;
	if (!(*pending & bit))
		*pending |= bit;
	if ((urgent || m->control->asleep) && !w->called && !atomic_exchange(&w->called, 1))
		RAW(SYS_futex, &w->called, FUTEX_WAKE, 1);
}

static THREAD_LOCAL uint32_t own_id;

void reset_queues_after_fork(void) { own_id = 0; }

// thread_id is the one that the thread's requests through FUSE carry.
static uint32_t thread_id(const struct handle *h) {
	struct shared_hello hello;
	if (own_id == 0)
		own_id = h->mount->sender->has_own_ids && greet(h->fd, &hello) == 0 ? hello.thread : (uint32_t)RAW(SYS_gettid);
	return own_id;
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
	r->thread = thread_id(h);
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

void hand_over(const struct handle *h, struct call call, uint64_t stamp, const struct bounce *pages) {
	struct shared_queue *q = h->mount->queue;
	struct shared_seal *seal = &q->seals[call.buffer];
	// The sum is of private memory, so that damage to the shared copy shows.
	size_t bytes = pages->vector->iov_len;
	uint64_t sum = checksum(mix(stamp, (uint64_t)call.offset), pages->bytes, bytes);
	if (!is_intact(pages))
		return;
	seal->stamp = stamp;
	seal->sum = sum;
	memcpy(q->pages[call.buffer], pages->bytes, bytes);
	seal->full = 1;
	call.urgent = call.buffer >= URGENT_BUFFER;
	if (!report(h, call))
		seal->full = 0;
}
