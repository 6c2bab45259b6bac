// The library's own descriptors, through which it reaches the volume.
//
// They are closed as soon as the program wants their numbers or closes the file.
// Each use checks that the descriptor is still ours.
#include "client.h"

#include <time.h>

enum {
	// A log cannot do without one: a single write through FUSE takes it back to the daemon.
	KEPT_FOR_LOGS = 32,
	// Fetching one costs as much as a few misses through FUSE, so a file must miss more than once.
	WANTS_TO_FETCH = 2,
	WANTS_AFTER_REFUSAL = -4096,
};

// The state is one of these, plus a count of users. Whoever takes the count of a
// retired one to 0 closes it.
enum { VACANT = 0, CHANGING = 1 << 28, READY = 2 << 28, RETIRED = 3 << 28, USERS = CHANGING - 1 };

static struct backing backings[BACKINGS];
static struct backing *_Atomic end_of_used = backings;
static THREAD_LOCAL unsigned borrowed;

static bool still_ours(const struct backing *b) {
	struct identity now;
	return identify(b->fd, &now) && memcmp(&now, &b->identity, sizeof now) == 0;
}

static void close_if_unused(struct backing *b) {
	uint32_t unused = RETIRED;
	if (!atomic_compare_exchange_strong(&b->state, &unused, CHANGING))
		return;
	if (still_ours(b))
		RAW(SYS_close, b->fd);
	b->state = VACANT;
}

static bool take(struct backing *b) {
	for (uint32_t state = b->state; (state & ~USERS) == READY;)
		if (atomic_compare_exchange_weak(&b->state, &state, state + 1)) {
			borrowed++;
			return true;
		}
	return false;
}

void return_backing(struct backing *b) {
	// A fork in a signal handler may have cleared the count.
	for (uint32_t state = b->state; (state & USERS) && !atomic_compare_exchange_weak(&b->state, &state, state - 1);) {
	}
	borrowed--;
	close_if_unused(b);
}

// retire ends a use, and the descriptor with its last one.
static void retire(struct backing *b) {
	if (owns_memory())
		b->state |= RETIRED;
	return_backing(b);
}

static long fetch(struct backing *b, const struct handle *h, uint32_t want) {
	struct shared_hello hello;
	struct shared_reply reply = {0};
	int fd = -1;
	if (!has_spare_numbers() || greet(h->fd, &hello) != 0 || hello.mount != h->mount->id || hello.handle != h->number ||
	    hello.token != h->token)
		return -EACCES;
	long result = ask_daemon(&hello, want, &reply, &fd, 1);
	if (result != 0 || (result = out_of_the_way(fd)) < 0)
		return result;
	b->fd = (int)result;
	b->want = want;
	b->alignment = reply.alignment;
	b->owner = *h;
	return identify(b->fd, &b->identity) ? 0 : -EBADF;
}

// claim_place returns one of the first places in the state CHANGING, or NULL.
static struct backing *claim_place(int places) {
	for (struct backing *b = backings; b < backings + places; b++) {
		uint32_t vacant = VACANT;
		if (b->state != VACANT || !atomic_compare_exchange_strong(&b->state, &vacant, CHANGING))
			continue;
		for (struct backing *end = end_of_used; end <= b && !atomic_compare_exchange_weak(&end_of_used, &end, b + 1);) {
		}
		return b;
	}
	return NULL;
}

static struct backing *add(const struct handle *h, uint32_t want) {
	bool writes = want == SHARED_WANT_WRITER;
	int wanted = writes ? WANTS_TO_FETCH : ++*wants(h);
	if (wanted < WANTS_TO_FETCH || !owns_memory())
		return NULL;
	// Other threads that miss meanwhile must not fill the places with copies.
	if (!writes && !atomic_compare_exchange_strong(wants(h), &wanted, WANTS_AFTER_REFUSAL))
		return NULL;
	struct backing *b = claim_place(writes ? BACKINGS : BACKINGS - KEPT_FOR_LOGS);
	if (!b)
		return NULL;
	long result = fetch(b, h, want);
	b->state = result == 0 ? READY : VACANT;
	if (!writes && (result == 0 || result == -EAGAIN || result == -EINTR))
		*wants(h) = 0;
	return result == 0 && take(b) ? b : NULL;
}

static bool serves(const struct backing *b, const struct handle *h, uint32_t want) {
	return b->owner.file == h->file && b->owner.mount == h->mount && b->want == want;
}

struct backing *borrow_backing(const struct handle *h, uint32_t want) {
	for (struct backing *b = backings, *end = end_of_used; b < end; b++) {
		if (!serves(b, h, want) || !take(b)) // a glance, to be repeated once it cannot change
			continue;
		if (!serves(b, h, want))
			return_backing(b);
		else if (still_open(&b->owner) && still_ours(b)) // otherwise the number may be another file's by now
			return b;
		else
			retire(b);
	}
	return add(h, want);
}

// await_close lets other threads finish with a number that the program is about to
// take. The limit is for a thread that has jumped out of a signal handler.
static void await_close(const struct backing *b) {
	const struct timespec millisecond = {.tv_nsec = 1000000};
	for (int i = 0; i < 30000 && borrowed == 0 && (b->state & ~USERS) == RETIRED; i++)
		RAW(SYS_nanosleep, &millisecond, NULL);
}

bool close_backings(unsigned first, unsigned last) {
	bool found = false;
	for (struct backing *b = backings, *end = end_of_used; b < end; b++) {
		if (b->state < READY)
			continue;
		bool in_the_way = first <= (unsigned)b->fd && (unsigned)b->fd <= last;
		if ((!in_the_way && ((unsigned)b->owner.fd < first || (unsigned)b->owner.fd > last)) || !owns_memory())
			continue;
		found = true;
		if (take(b))
			retire(b);
		if (in_the_way)
			await_close(b);
	}
	return found;
}

void close_backings_of(const struct mount *m) {
	for (struct backing *b = backings, *end = end_of_used; b < end; b++)
		if (b->owner.mount == m && take(b))
			retire(b);
}

// The daemon takes pages only from the process to which it gave the descriptor.
void reset_backings_after_fork(void) {
	for (struct backing *b = backings, *end = end_of_used; b < end; b++) {
		b->state = b->state < READY ? VACANT : RETIRED;
		close_if_unused(b);
	}
}
