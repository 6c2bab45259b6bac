// The table of mounts, and unmapping one that no thread is inside of.
//
// A thread counts itself in, and then looks at the state. Whoever retires a mount
// changes the state, and then looks at the counts. So one of them sees the other.
#include "client.h"

#include <time.h>

enum { VACANT, CHANGING, READY, RETIRED };

// ASKING is counted like one more mount. Each count is spread over STRIPES cache lines.
enum { ASKING = MOUNTS, STRIPES = 32 };

static struct mount mounts[MOUNTS];
static struct { _Alignas(64) _Atomic uint32_t inside[MOUNTS + 1]; } stripes[STRIPES];

// A thread's own counts rise first and fall last, so a fork can only overstate them.
static THREAD_LOCAL volatile uint16_t own_counts[MOUNTS + 1];

static _Atomic uint32_t *shared_counts(void) {
	static _Atomic unsigned threads;
	static THREAD_LOCAL _Atomic uint32_t *_Atomic own;
	_Atomic uint32_t *counts = own;
	if (!counts) // a signal handler may choose first
		atomic_compare_exchange_strong(&own, &counts, stripes[threads++ % STRIPES].inside);
	return own;
}

static void count_in(unsigned number) {
	own_counts[number]++;
	shared_counts()[number]++;
}

static void count_out(unsigned number) {
	shared_counts()[number]--;
	own_counts[number]--;
}

static bool is_idle(unsigned number) {
	for (int i = 0; i < STRIPES; i++)
		if (stripes[i].inside[number] != 0)
			return false;
	return true;
}

static bool change_state(struct mount *m, int from, int to) {
	return atomic_compare_exchange_strong(&m->state, &from, to);
}

unsigned number_of(const struct mount *m) { return (unsigned)(m - mounts); }

static void unmap_if_idle(struct mount *m) {
	while (m->state == RETIRED && is_idle(number_of(m)) && owns_memory() && change_state(m, RETIRED, CHANGING)) {
		if (is_idle(number_of(m))) { // it may be a later mount by now
			close_backings_of(m);
			finish_mount(m, false);
			return;
		}
		m->state = RETIRED;
	}
}

void release_mount(struct mount *m) {
	count_out(number_of(m));
	unmap_if_idle(m);
}

struct mount *hold_mount(unsigned number) {
	struct mount *m = &mounts[number];
	count_in(number);
	if (m->state == READY && !reasons_to_step_aside) {
		if (alive(m))
			return m;
		change_state(m, READY, RETIRED);
	}
	release_mount(m);
	return NULL;
}

bool begin_asking(void) {
	count_in(ASKING);
	if (!reasons_to_step_aside)
		return true;
	end_asking();
	return false;
}

void end_asking(void) { count_out(ASKING); }

struct mount *new_mount(void) {
	for (struct mount *m = mounts; m < mounts + MOUNTS; m++)
		if (change_state(m, VACANT, CHANGING))
			return m;
	return NULL;
}

void finish_mount(struct mount *m, bool mapped) {
	if (!mapped && m->reserved) {
		RAW(SYS_munmap, m->reserved, m->reserved_length);
		m->reserved = NULL;
	}
	m->state = mapped ? READY : VACANT;
}

// await_idle has a limit, for a thread that waits for a stalled volume or has jumped
// out of a signal handler.
static void await_idle(unsigned number) {
	const struct timespec millisecond = {.tv_nsec = 1000000};
	for (int i = 0; i < 2000 && own_counts[number] == 0 && !is_idle(number); i++)
		RAW(SYS_nanosleep, &millisecond, NULL);
}

void retire_mounts(void) {
	await_idle(ASKING);
	for (struct mount *m = mounts; m < mounts + MOUNTS; m++) {
		change_state(m, READY, RETIRED);
		await_idle(number_of(m));
		unmap_if_idle(m);
	}
}

void reset_mounts_after_fork(void) {
	_Atomic uint32_t *own = shared_counts();
	for (int i = 0; i < STRIPES; i++)
		for (unsigned number = 0; number <= MOUNTS; number++)
			atomic_store_explicit(&stripes[i].inside[number], stripes[i].inside == own ? own_counts[number] : 0,
			                      memory_order_relaxed);
}
