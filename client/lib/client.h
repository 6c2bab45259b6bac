// libdbcachefs.so serves a program's reads from the daemon's frames, inside the
// program. internal/shared/layout.go explains the memory that the two share.
//
// Whenever the library is unsure it declines, and the real system call is made.
// It takes no lock and calls no allocator, so it is safe in signal handlers. Its
// own system calls are raw ones, so no thread is cancelled in the middle of it.
#pragma once

// The library defines both the plain and the fortified or 64-bit names itself.
#undef _FORTIFY_SOURCE
#undef _FILE_OFFSET_BITS
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "layout.h"

_Static_assert(sizeof(void *) == 8 && sizeof(off_t) == 8, "the library is for 64-bit programs");

// Other models of thread storage may allocate.
#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

// The result of a call that is left to the kernel.
enum { DECLINED = -1 };

// process.c

// raw makes a system call, and returns a negative errno on failure. It keeps errno.
long raw(long number, long a, long b, long c, long d, long e, long f);
#define RAW(...) RAW_PADDED(__VA_ARGS__, 0, 0, 0, 0, 0, 0)
#define RAW_PADDED(number, a, b, c, d, e, f, ...)                                                                      \
	raw(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))

// map is mmap, but returns NULL on failure and keeps errno.
void *map(void *address, size_t length, int protection, int flags, int fd);
// owns_memory is false in a child of vfork, whose descriptors are not those that our
// tables describe, and in a child that was made without running the fork handlers.
bool owns_memory(void);
uint32_t thread_id(void);
// identify asks no daemon, and returns false if fd is no regular file.
struct identity {
	uint32_t major, minor;
	uint64_t inode;
};
bool identify(int fd, struct identity *out);

// mount.c

// What a process keeps for its queue. A fork leaves the child all zeros.
struct sender {
	_Alignas(4096) uint8_t bounce[SHARED_BUFFERS][SHARED_BUFFER_SIZE];
	_Atomic uint64_t busy; // a bit for each buffer that a thread is filling
	_Atomic uint32_t head; // counts the records that were claimed
	uint32_t process;
	atomic_bool attached;
};

// A mount is never freed, as a thread may be stopped anywhere inside it.
struct mount {
	uint64_t id;
	unsigned number;
	const struct shared_control *control;
	const struct shared_bucket *buckets;
	const uint8_t *entries;
	const uint8_t *frames;
	const volatile struct shared_disk_entry *disk_index;
	struct shared_wakeup *wakeup;
	struct shared_queue *queue;
	struct sender *sender;
};

enum { MOUNT_BITS = 3 };
extern struct mount *_Atomic mounts[1 << MOUNT_BITS];

static inline bool alive(const struct mount *m) { return m->control->alive & SHARED_ALIVE_MASK; }

// greet returns false if fd is not on a mount that takes this process as a client.
bool greet(int fd, struct shared_hello *hello);
// attach returns NULL on failure, and sets *lasting if another try would fail too.
struct mount *attach(int fd, const struct shared_hello *hello, bool *lasting);
// ask_daemon fetches descriptors from the socket. It returns 0 or a negative errno.
long ask_daemon(const struct shared_hello *hello, uint32_t want, struct shared_reply *reply, int *fds, unsigned count);
// abandon gives up the memory of a mount whose daemon has ended.
void abandon(struct mount *m);

// handle.c

// A handle is what the daemon has granted for one of the program's descriptors.
struct handle {
	int fd;
	struct mount *mount;
	uint32_t number, token, access;
	int32_t file;
};

static inline bool still_open(const struct handle *h) {
	return h->mount->control->handles[h->number].token == h->token && alive(h->mount);
}

static inline const struct shared_file *file_of(const struct handle *h) { return &h->mount->control->files[h->file]; }

// known_handle makes no system call. find_handle asks the daemon if it must.
bool known_handle(int fd, struct handle *out);
bool find_handle(int fd, struct handle *out);
// forget_handles comes before and after descriptors are closed or replaced.
void forget_handles(unsigned first, unsigned last);
// wants counts how often a descriptor has lacked a backing one. It may be negative.
_Atomic int *wants(int fd);

// backing.c

// A backing is one of the library's own descriptors, of a file on the volume.
struct backing {
	_Atomic uint32_t state;
	int fd;
	uint32_t want, alignment;
	struct identity identity;
	struct handle owner; // it lasts as long as this does
};

// borrow_backing returns NULL if the call should go through FUSE.
struct backing *borrow_backing(const struct handle *h, uint32_t want);
void return_backing(struct backing *b);
// close_backings closes those that have, or belong to, one of these numbers. It
// reports whether there were any.
bool close_backings(unsigned first, unsigned last);
void reset_backings_after_fork(void);

// queue.c

static inline uint64_t mix(uint64_t stamp, uint64_t value) { return (stamp ^ stamp >> 32 ^ value) * SHARED_HASH_PAGE; }

struct call {
	uint16_t kind, buffer;
	int64_t offset;
	uint32_t length, micros;
	bool urgent;
};

bool queue_has_room(const struct mount *m);
bool report(const struct handle *h, struct call call);
// claim_buffer returns a number, or DECLINED. release_buffer must follow.
int claim_buffer(struct mount *m);
void release_buffer(struct mount *m, int buffer);
// still_claimed is false in the child of a signal handler's fork, which has wiped the buffer.
bool still_claimed(const struct mount *m, int buffer);
// hand_over reports a miss with the pages in its bounce buffer.
void hand_over(const struct handle *h, struct call call, uint64_t stamp, size_t bytes);

// disk.c

// disk_has is false if a miss should go to the daemon.
bool disk_has(const struct handle *h, int64_t page);
// read_disk fills pages from the descriptor of the disk cache, and checks them.
bool read_disk(const struct handle *h, int fd, uint8_t *pages, int64_t first, int64_t end);

// read.c and log.c return the call's result, or DECLINED.

ssize_t serve_pread(int fd, const struct iovec *parts, int count, off_t offset);
ssize_t serve_pwrite(int fd, const struct iovec *parts, int count, off_t offset);
// serve_sync returns 0, an errno, or DECLINED.
int serve_sync(int fd, bool data_only);
// total_length is 0 if the kernel might refuse the parts, or they exceed SHARED_MAX_READ.
size_t total_length(const struct iovec *parts, int count);

// interpose.c and interpose_close.c

// REAL is the next definition of a function that the library takes the place of.
void *resolve(void *_Atomic *cache, const char *name);
#define REAL(name) ((__typeof__(&(name)))resolve(&real_##name, #name))
// INTERPOSE looks that up at load, since doing so is not safe in a signal handler.
#define INTERPOSE(name)                                                                                                \
	static void *_Atomic real_##name;                                                                                  \
	__attribute__((constructor)) static void resolve_##name(void) { resolve(&real_##name, #name); }
#define EXPORT __attribute__((visibility("default")))
long real_syscall_of(long number, const long *arguments);
