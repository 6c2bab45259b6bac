// What the library knows of each of the program's descriptors.
//
// An entry is forgotten when the program closes the descriptor through the C
// library. Should it do so behind our back, the daemon revokes the token.
#include "client.h"

#include <sys/mman.h>

// Descriptors beyond these go through FUSE. So do the three standard ones, which
// the C library replaces without a call that we could see.
enum { FIRST_FD = 3, CHUNK = 1024, CHUNKS = 1024 };

// After a refusal, so many calls go through FUSE before the daemon is asked again.
enum { MOST_SKIPS = 4096 };

// An entry is one word, so that a signal handler cannot see half of it. Its low
// half is a token, or 0 with one of these above it.
static const uint64_t UNKNOWN = 0, FOREIGN = 1ULL << 32, REFUSED = 2ULL << 32, FIRST_QUESTION = 3ULL << 32;
enum { ACCESS_SHIFT = 32, MOUNT_SHIFT = 34, HANDLE_SHIFT = MOUNT_SHIFT + MOUNT_BITS };

struct descriptor {
	_Atomic uint64_t entry;
	_Atomic int wants;
	_Atomic int16_t skips_left, skips;
};

// Chunks are mapped as they are needed, since strict overcommit charges for all of them.
static struct descriptor first_chunk[CHUNK];
static struct descriptor *_Atomic chunks[CHUNKS] = {first_chunk};
static _Atomic uint32_t questions;

static bool tracked(int fd) { return fd >= FIRST_FD && fd < CHUNK * CHUNKS; }

static struct descriptor *find_descriptor(int fd) {
	struct descriptor *chunk = tracked(fd) ? chunks[fd / CHUNK] : NULL;
	return chunk ? &chunk[fd % CHUNK] : NULL;
}

static struct descriptor *add_descriptor(int fd) {
	if (!chunks[fd / CHUNK]) {
		struct descriptor *none = NULL, *chunk = map(NULL, sizeof first_chunk, PROT_READ | PROT_WRITE, -1);
		if (chunk && !atomic_compare_exchange_strong(&chunks[fd / CHUNK], &none, chunk))
			RAW(SYS_munmap, chunk, sizeof first_chunk);
	}
	return find_descriptor(fd);
}

_Atomic int *wants(const struct handle *h) { return &find_descriptor(h->fd)->wants; }

bool known_handle(int fd, struct handle *out) {
	const struct descriptor *d = find_descriptor(fd);
	uint64_t entry = d ? d->entry : UNKNOWN;
	struct mount *m = (uint32_t)entry ? hold_mount(entry >> MOUNT_SHIFT & (MOUNTS - 1)) : NULL;
	if (!m)
		return false;
	*out = (struct handle){
	    .fd = fd,
	    .mount = m,
	    .number = (uint32_t)(entry >> HANDLE_SHIFT),
	    .token = (uint32_t)entry,
	    .access = entry >> ACCESS_SHIFT & (SHARED_ACCESS_READ | SHARED_ACCESS_WRITE),
	};
	out->file = m->control->handles[out->number].file & (SHARED_MAX_FILES - 1);
	if (still_open(out) && m->sender->attached)
		return true;
	release_mount(m);
	return false;
}

static uint64_t ask(int fd, struct descriptor *d) {
	struct shared_hello hello;
	long result = greet(fd, &hello);
	if (result == -ENOTTY)
		return FOREIGN;
	if (result == 0)
		result = attach(fd, &hello);
	if (result < 0) {
		// No refusal is final, since the daemon may be replaced by one with other settings.
		bool passing = (result == -EAGAIN || result == -EINTR) && d->skips < MOST_SKIPS / 2;
		d->skips_left = d->skips = (int16_t)(passing ? 2 * d->skips + 1 : MOST_SKIPS);
		return REFUSED;
	}
	d->skips = 0;
	return (uint64_t)hello.handle << HANDLE_SHIFT | (uint64_t)result << MOUNT_SHIFT |
	       (uint64_t)(hello.access & (SHARED_ACCESS_READ | SHARED_ACCESS_WRITE)) << ACCESS_SHIFT | hello.token;
}

bool find_handle(int fd, struct handle *out) {
	if (known_handle(fd, out))
		return true;
	struct descriptor *d = find_descriptor(fd);
	uint64_t entry = d ? d->entry : UNKNOWN;
	if (!tracked(fd) || entry == FOREIGN || (entry == REFUSED && --d->skips_left > 0) || !begin_asking())
		return false;
	if (owns_memory() && (d = add_descriptor(fd))) {
		// The answer counts only if the descriptor was not closed while we asked.
		uint64_t question = FIRST_QUESTION + ((uint64_t)(questions++ & INT32_MAX) << 32);
		d->entry = question;
		d->wants = 0;
		if (entry == UNKNOWN)
			d->skips = 0;
		atomic_compare_exchange_strong(&d->entry, &question, ask(fd, d));
	}
	end_asking();
	return known_handle(fd, out);
}

void forget_handles(unsigned first, unsigned last) {
	for (unsigned fd = first; fd <= last && fd < CHUNK * CHUNKS; fd++) {
		struct descriptor *chunk = chunks[fd / CHUNK];
		if (!chunk)
			fd |= CHUNK - 1;
		else if (chunk[fd % CHUNK].entry != UNKNOWN)
			chunk[fd % CHUNK].entry = UNKNOWN;
	}
}
