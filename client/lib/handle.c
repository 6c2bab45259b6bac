// What the library knows of each of the program's descriptors.
//
// An entry is forgotten when the program closes the descriptor through the C
// library. Should it do so behind our back, the daemon revokes the token.
#include "client.h"

// Descriptors beyond these go through FUSE. So do the three standard ones, which
// the C library replaces without a call that we could see.
enum { FIRST_FD = 3, MAX_FDS = 1 << 20 };

// An entry is one word, so that a signal handler cannot see half of it. Its low
// half is a token, or 0 with one of these above it.
static const uint64_t UNKNOWN = 0, FOREIGN = 1ULL << 32, FIRST_QUESTION = 2ULL << 32;
enum { ACCESS_SHIFT = 32, MOUNT_SHIFT = 34, HANDLE_SHIFT = MOUNT_SHIFT + MOUNT_BITS };

static struct {
	_Atomic uint64_t entry;
	_Atomic int wants;
} table[MAX_FDS];

static _Atomic unsigned highest;
static _Atomic uint32_t questions;

_Atomic int *wants(int fd) { return &table[fd].wants; }

static bool tracked(int fd) { return fd >= FIRST_FD && fd < MAX_FDS; }

bool known_handle(int fd, struct handle *out) {
	uint64_t entry = tracked(fd) ? table[fd].entry : UNKNOWN;
	if ((uint32_t)entry == 0)
		return false;
	*out = (struct handle){
	    .fd = fd,
	    .mount = mounts[entry >> MOUNT_SHIFT & ((1 << MOUNT_BITS) - 1)],
	    .number = (uint32_t)(entry >> HANDLE_SHIFT),
	    .token = (uint32_t)entry,
	    .access = entry >> ACCESS_SHIFT & (SHARED_ACCESS_READ | SHARED_ACCESS_WRITE),
	};
	if (!out->mount)
		return false;
	if (!alive(out->mount))
		abandon(out->mount);
	out->file = out->mount->control->handles[out->number].file & (SHARED_MAX_FILES - 1);
	return still_open(out) && out->mount->sender->attached;
}

static uint64_t ask(int fd) {
	struct shared_hello hello;
	bool lasting = true;
	struct mount *m = greet(fd, &hello) ? attach(fd, &hello, &lasting) : NULL;
	if (!m)
		return lasting ? FOREIGN : UNKNOWN;
	return (uint64_t)hello.handle << HANDLE_SHIFT | (uint64_t)m->number << MOUNT_SHIFT |
	       (uint64_t)(hello.access & (SHARED_ACCESS_READ | SHARED_ACCESS_WRITE)) << ACCESS_SHIFT | hello.token;
}

bool find_handle(int fd, struct handle *out) {
	if (known_handle(fd, out))
		return true;
	if (!tracked(fd) || table[fd].entry == FOREIGN || !owns_memory())
		return false;
	for (unsigned seen = highest;
	     seen < (unsigned)fd && !atomic_compare_exchange_weak(&highest, &seen, (unsigned)fd);) {
	}
	// The answer counts only if the descriptor was not closed while we asked.
	uint64_t question = FIRST_QUESTION + ((uint64_t)(questions++ & INT32_MAX) << 32);
	table[fd].entry = question;
	table[fd].wants = 0;
	atomic_compare_exchange_strong(&table[fd].entry, &question, ask(fd));
	return known_handle(fd, out);
}

void forget_handles(unsigned first, unsigned last) {
	for (unsigned fd = first; fd <= last && fd <= highest; fd++)
		if (table[fd].entry != UNKNOWN)
			table[fd].entry = UNKNOWN;
}
