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

// AddressSanitizer calls setrlimit before it can check anything.
#define BEFORE_SANITIZER __attribute__((no_sanitize("address", "undefined")))

// The result of a call that is left to the kernel.
enum { DECLINED = -1 };

// process.c

// next_definition finds a function in the libraries after this one, or returns NULL.
void *next_definition(const char *name);

// raw makes a system call, and returns a negative errno on failure. It keeps errno.
long raw(long number, long a, long b, long c, long d, long e, long f);
#define RAW(...) RAW_PADDED(__VA_ARGS__, 0, 0, 0, 0, 0, 0)
#define RAW_PADDED(number, a, b, c, d, e, f, ...)                                                                      \
	raw(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))

// map maps a file, or private memory if fd is -1, at the address unless that is NULL.
// The memory is neither locked nor dumped. It returns NULL on failure.
void *map(void *address, size_t length, int protection, int fd);
// owns_memory is false in a child of vfork, whose descriptors are not those that our
// tables describe, and in a child that was made without running the fork handlers.
bool owns_memory(void);
// identify asks no daemon, and returns false if fd is no regular file.
struct identity {
	uint32_t major, minor;
	uint64_t inode;
};
bool identify(int fd, struct identity *out);

// The library serves nothing while this is above 0, and makes no system call while
// the next is.
extern _Atomic int reasons_to_step_aside, seccomp_filters;
// step_aside gives up the library's mappings and descriptors until step_back.
void step_aside(void);
void step_back(void);

// sandbox.c

// may_serve reports whether the process started where the library can go unnoticed.
bool may_serve(void);

// mount.c

// What a process keeps for its queue. A fork leaves the child all zeros.
struct sender {
	_Atomic uint64_t busy; // a bit for each of the queue's buffers that a thread has claimed
	_Atomic uint32_t head; // counts the records that were claimed
	uint32_t process;
	bool has_own_ids; // for its threads, as in a container
	atomic_bool attached;
};

// Only a thread that holds a mount may look at it.
struct mount {
	_Atomic int state;
	uint64_t id;
	void *reserved;
	size_t reserved_length;
	const struct shared_control *control;
	const struct shared_bucket *buckets;
	const uint8_t *entries;
	const uint8_t *frames;
	const volatile struct shared_disk_entry *disk_index;
	struct shared_wakeup *wakeup;
	struct shared_queue *queue;
	struct sender *sender;
};

enum { MOUNT_BITS = 3, MOUNTS = 1 << MOUNT_BITS };

static inline bool alive(const struct mount *m) { return m->control->alive & SHARED_ALIVE_MASK; }

// hold_mount returns NULL unless the mount of that number is mapped and its daemon
// lives. It then stays mapped until release_mount.
struct mount *hold_mount(unsigned number);
void release_mount(struct mount *m);
unsigned number_of(const struct mount *m);
// A thread that is about to ask a daemon holds no mount yet, but must be waited for.
bool begin_asking(void);
void end_asking(void);
// new_mount returns NULL if all places are taken. finish_mount must follow.
struct mount *new_mount(void);
void finish_mount(struct mount *m, bool mapped);
// retire_mounts waits a moment for other threads to leave them.
void retire_mounts(void);
void reset_mounts_after_fork(void);

// attach.c

// greet returns 0 or a negative errno, which is ENOTTY if fd is not on a mount.
long greet(int fd, struct shared_hello *hello);
// attach returns the mount's number or a negative errno, which is EAGAIN if another
// try may soon succeed.
long attach(int fd, const struct shared_hello *hello);
// forget_refusals lets attach try again.
void forget_refusals(void);
// ask_daemon fetches descriptors from the socket. It returns 0 or a negative errno.
long ask_daemon(const struct shared_hello *hello, uint32_t want, struct shared_reply *reply, int *fds, unsigned count);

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

// known_handle asks nobody, and find_handle asks the daemon if it must. If they
// succeed, they hold the handle's mount.
bool known_handle(int fd, struct handle *out);
bool find_handle(int fd, struct handle *out);
// forget_handles comes before and after descriptors are closed or replaced.
void forget_handles(unsigned first, unsigned last);
// wants counts how often a handle has lacked a backing descriptor. It may be negative.
_Atomic int *wants(const struct handle *h);

// numbers.c

enum { BACKINGS = 1024 };

// has_spare_numbers reports whether the library could keep a descriptor.
bool has_spare_numbers(void);
// out_of_the_way moves a descriptor to a number that the program does not count on.
// It closes the old one, and returns the new one or a negative errno.
long out_of_the_way(int fd);
// note_number is told of the program's new descriptors. It returns true if the
// library must give up its own.
bool note_number(int fd);
void reset_limit_after_fork(void);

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
void close_backings_of(const struct mount *m);
void reset_backings_after_fork(void);

// bounce.c

// A bounce buffer is private memory for one direct read or write. In the child of a
// signal handler's fork, it and its vector are zeros.
struct bounce {
	uint8_t *bytes;
	const struct iovec *vector;
	uint32_t claim;
};

// claim_bounce returns false if there is no room. Otherwise release_bounce must follow.
bool claim_bounce(struct bounce *out, size_t length);
void release_bounce(const struct bounce *b);
// is_intact is false in such a child.
bool is_intact(const struct bounce *b);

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
// notify has the daemon look at the queue, at once if it is urgent.
void notify(const struct mount *m, bool urgent);
// claim_buffer returns the number of one of the queue's buffers, or DECLINED.
// release_buffer must follow.
int claim_buffer(struct mount *m);
void release_buffer(struct mount *m, int buffer);
// hand_over reports a miss, with the pages that it has read.
void hand_over(const struct handle *h, struct call call, uint64_t stamp, const struct bounce *pages);
void reset_queues_after_fork(void);

// disk.c

// disk_has is false if a miss should go to the daemon.
bool disk_has(const struct handle *h, int64_t page);
// read_disk fills pages from the descriptor of the disk cache, and checks them.
bool read_disk(const struct handle *h, int fd, uint8_t *pages, int64_t first, int64_t end);

// checksum.c

// page_sum is the low half of XXH64 with seed 0, for a multiple of 32 bytes.
uint32_t page_sum(const uint8_t *page, size_t length);

// read.c

// A cursor is a place in the caller's buffers.
struct cursor {
	const struct iovec *part;
	size_t used;
};

void deliver(struct cursor *to, const uint8_t *from, size_t length);

// What a look into the page table has found.
struct sighting {
	const struct shared_bucket *bucket;
	uint32_t version;
	uint32_t published; // 0 unless the frame may be copied
	uint32_t packed;    // 0 unless there is a compressed copy
	bool absent;
};

bool version_stands(const struct sighting *s);

// unpack.c

struct part_of_page {
	struct cursor *to;
	size_t start, length;
};

// restore_page delivers a part of a compressed page, or returns false.
bool restore_page(const struct mount *m, const struct sighting *s, struct part_of_page wanted);
void reset_decoders_after_fork(void);

// read.c and log.c return the call's result, or DECLINED.

ssize_t serve_pread(const struct handle *h, const struct iovec *parts, int count, off_t offset);
// serve_will_need returns false to decline.
bool serve_will_need(const struct handle *h, off_t offset, off_t length);
ssize_t serve_pwrite(const struct handle *h, const struct iovec *parts, int count, off_t offset);
// serve_sync returns 0, an errno, or DECLINED.
int serve_sync(const struct handle *h, bool data_only);
// total_length is 0 if the kernel might refuse the parts, or they exceed SHARED_MAX_READ.
size_t total_length(const struct iovec *parts, int count);

// interpose*.c

// REAL is the next definition of a function that the library takes the place of. It is
// NULL for some under musl, which has no name that ends in 64 and lacks a few calls.
void *resolve(void *_Atomic *cache, const char *name);
#define REAL(name) ((__typeof__(&(name)))resolve(&real_##name, #name))
// INTERPOSE looks that up at load, since doing so is not safe in a signal handler.
#define INTERPOSE(name)                                                                                                \
	static void *_Atomic real_##name;                                                                                  \
	__attribute__((constructor)) static void resolve_##name(void) { resolve(&real_##name, #name); }
#define EXPORT __attribute__((visibility("default")))
// On 64-bit systems these forms differ only in name.
#define ALIAS(name, target) EXPORT extern __typeof__(name)(name) __attribute__((alias(#target)));

enum { ARGUMENTS = 6 };
long real_syscall_of(long number, const long *arguments);
// Each of these reports whether a call of syscall is its business, and then makes it.
bool intercept_advice(long number, const long *arguments, long *result);
bool intercept_close(long number, const long *arguments, long *result);
// split_descriptors comes before a thread gets a descriptor table of its own.
void split_descriptors(void);
