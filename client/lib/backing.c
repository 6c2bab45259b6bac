// The library's own descriptors, through which it reaches the volume.
//
// They are few, have high numbers, and are closed as soon as the program wants
// their numbers or closes the file. Each use checks that the descriptor is still ours.
#include "client.h"

#include <sys/resource.h>
#include <time.h>

enum {
	BACKINGS = 16,
	// Their numbers end here, or at the process's limit, to keep its table small.
	HIGHEST_NUMBER = 1024,
	// Fetching one costs as much as a few misses through FUSE. So a file must miss
	// more than once for a free place, and often to displace another.
	WANTS_FOR_FREE = 2,
	WANTS_TO_DISPLACE = 64,
	WANTS_AFTER_REFUSAL = -4096,
};

// The state is one of these, plus a count of users. Whoever takes the count of a
// retired one to 0 closes it.
enum { VACANT = 0, CHANGING = 1 << 28, READY = 2 << 28, RETIRED = 3 << 28, USERS = CHANGING - 1 };

static struct backing backings[BACKINGS];
static _Atomic unsigned next_displaced;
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

// out_of_the_way moves a descriptor up, so that open goes on returning the numbers
// that it would without us.
static long out_of_the_way(int fd) {
	struct rlimit limit = {0};
	RAW(SYS_prlimit64, 0, RLIMIT_NOFILE, NULL, &limit);
	rlim_t end = limit.rlim_cur < HIGHEST_NUMBER ? limit.rlim_cur : HIGHEST_NUMBER;
	long moved = end < 8UL * BACKINGS ? -EMFILE : RAW(SYS_fcntl, fd, F_DUPFD_CLOEXEC, end - BACKINGS);
	RAW(SYS_close, fd);
	return moved;
}

static bool fetch(struct backing *b, const struct handle *h, uint32_t want) {
	struct shared_hello hello;
	struct shared_reply reply = {0};
	int fd = -1;
	if (!greet(h->fd, &hello) || hello.mount != h->mount->id || hello.handle != h->number || hello.token != h->token ||
	    ask_daemon(&hello, want, &reply, &fd, 1) != 0)
		return false;
	b->fd = (int)out_of_the_way(fd);
	b->want = want;
	b->alignment = reply.alignment;
	b->owner = *h;
	return b->fd >= 0 && identify(b->fd, &b->identity);
}

// claim_place returns a place in the state CHANGING, or NULL.
static struct backing *claim_place(bool may_displace) {
	for (int tries = may_displace ? BACKINGS : 0;; tries--) {
		for (struct backing *b = backings; b < backings + BACKINGS; b++) {
			uint32_t vacant = VACANT;
			if (atomic_compare_exchange_strong(&b->state, &vacant, CHANGING))
				return b;
		}
		if (tries == 0)
			return NULL;
		struct backing *displaced = &backings[next_displaced++ % BACKINGS];
		if (take(displaced))
			retire(displaced);
	}
}

static struct backing *add(const struct handle *h, uint32_t want) {
	// A log cannot wait for its turn: one write through FUSE takes it back to the daemon.
	bool writes = want == SHARED_WANT_WRITER;
	int wanted = writes ? WANTS_TO_DISPLACE : ++*wants(h->fd);
	if (wanted < WANTS_FOR_FREE || !owns_memory())
		return NULL;
	// Other threads that miss meanwhile must not fill the places with copies.
	if (!writes && !atomic_compare_exchange_strong(wants(h->fd), &wanted, WANTS_AFTER_REFUSAL))
		return NULL;
	struct backing *b = claim_place(wanted >= WANTS_TO_DISPLACE);
	bool fetched = b && fetch(b, h, want);
	if (b)
		b->state = fetched ? READY : VACANT;
	if (!writes && (fetched || !b))
		*wants(h->fd) = fetched ? 0 : wanted;
	return fetched && take(b) ? b : NULL;
}

static bool serves(const struct backing *b, const struct handle *h, uint32_t want) {
	return b->owner.file == h->file && b->owner.mount == h->mount && b->want == want;
}

struct backing *borrow_backing(const struct handle *h, uint32_t want) {
	for (struct backing *b = backings; b < backings + BACKINGS; b++) {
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
	for (struct backing *b = backings; b < backings + BACKINGS; b++) {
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

void reset_backings_after_fork(void) {
	for (struct backing *b = backings; b < backings + BACKINGS; b++) {
		b->state = b->state == CHANGING ? VACANT : b->state & ~USERS;
		close_if_unused(b);
	}
}
