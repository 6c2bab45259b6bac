// Attaching to a mount: the greeting, the daemon's socket, and the mappings.
#include "client.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>

// The process that is attaching. Its other threads go through FUSE meanwhile. A
// number, not a flag, so that a fork in the middle leaves the child free.
static _Atomic long attaching;

// The latest mount to which attaching failed for good.
static _Atomic uint64_t unreachable;

void forget_refusals(void) { unreachable = 0; }

long greet(int fd, struct shared_hello *hello) {
	struct identity file;
	if (!identify(fd, &file) || file.major != 0) // FUSE has no device of its own
		return -ENOTTY;
	*hello = (struct shared_hello){.version = SHARED_VERSION};
	long result = RAW(SYS_ioctl, fd, SHARED_HELLO_COMMAND, hello);
	if (result == -EPERM || result == -EAGAIN || result == -EINTR)
		return result;
	return result == 0 && hello->token != 0 && hello->handle < SHARED_MAX_HANDLES ? 0 : -ENOTTY;
}

// connect_at takes the start of the socket's name, with a 0 for the abstract namespace.
static long connect_at(long socket, const char *prefix, size_t length, uint64_t mount) {
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	memcpy(address.sun_path, prefix, length);
	for (int shift = 60; shift >= 0; shift -= 4)
		address.sun_path[length++] = "0123456789abcdef"[mount >> shift & 15];
	return RAW(SYS_connect, socket, &address, offsetof(struct sockaddr_un, sun_path) + length);
}

// The path comes first, since anyone in a container could take the abstract name there.
static long connect_to(long socket, uint64_t mount) {
	static const char path[] = SHARED_SOCKET_PARENT SHARED_SOCKET_PREFIX, abstract[] = "\0" SHARED_SOCKET_PREFIX;
	long result = connect_at(socket, path, sizeof path - 1, mount);
	return result == 0 || result == -EINTR ? result : connect_at(socket, abstract, sizeof abstract - 1, mount);
}

static long receive(long socket, struct shared_reply *reply, int *fds, unsigned count) {
	union {
		struct cmsghdr header;
		char bytes[CMSG_SPACE(sizeof(int[SHARED_REGIONS]))];
	} control = {0};
	struct iovec part = {reply, sizeof *reply};
	struct msghdr message = {
	    .msg_iov = &part, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
	long length = -EINTR;
	while (length == -EINTR)
		length = RAW(SYS_recvmsg, socket, &message, MSG_CMSG_CLOEXEC);
	if (length <= 0)
		return length < 0 ? length : -EACCES;
	size_t got = 0;
	if (control.header.cmsg_type == SCM_RIGHTS && control.header.cmsg_len >= CMSG_LEN(0))
		got = (control.header.cmsg_len - CMSG_LEN(0)) / sizeof(int);
	int received[SHARED_REGIONS];
	memcpy(received, CMSG_DATA(&control.header), sizeof received);
	if (got == count && length == sizeof *reply) {
		memcpy(fds, received, count * sizeof(int));
		return 0;
	}
	for (size_t i = 0; i < got && i < SHARED_REGIONS; i++)
		RAW(SYS_close, received[i]);
	return -EMFILE; // the kernel passes on only as many as fit
}

long ask_daemon(const struct shared_hello *hello, uint32_t want, struct shared_reply *reply, int *fds, unsigned count) {
	long socket = RAW(SYS_socket, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
	if (socket < 0)
		return socket;
	struct shared_request request = {.secret = hello->secret, .handle = hello->handle, .want = want};
	long result = connect_to(socket, hello->mount);
	if (result >= 0)
		result = RAW(SYS_sendto, socket, &request, sizeof request, MSG_NOSIGNAL);
	if (result >= 0)
		result = receive(socket, reply, fds, count);
	RAW(SYS_close, socket);
	return result;
}

// The address space of one mount is one reservation, with each region at the start
// of a huge page.
static size_t whole_huge_pages(size_t length) { return (length + SHARED_HUGE_PAGE - 1) & -(size_t)SHARED_HUGE_PAGE; }

static void *place(uint8_t **next, size_t length, int protection, int fd) {
	void *memory = map(*next, length, protection, fd);
	*next += whole_huge_pages(length);
	return memory;
}

static bool map_mount(struct mount *m, const int *fds) {
	struct shared_control *limits = map(NULL, sizeof *limits, PROT_READ, fds[SHARED_REGION_CONTROL]);
	if (!limits)
		return false;
	size_t buckets = limits->buckets_limit, entries = limits->entries_limit, frames = limits->frames_limit;
	size_t disk = limits->disk_slots * sizeof(struct shared_disk_entry) + limits->disk_buckets * sizeof(uint32_t);
	RAW(SYS_munmap, limits, sizeof *limits);

	enum { PARTS = SHARED_REGIONS + 1, BOTH = PROT_READ | PROT_WRITE };
	m->reserved_length = buckets + entries + frames + disk + sizeof(struct shared_control) +
	                     sizeof(struct shared_queue) + (PARTS + 1) * (size_t)SHARED_HUGE_PAGE;
	m->reserved = map(NULL, m->reserved_length, PROT_NONE, -1);
	if (!m->reserved)
		return false;
	uint8_t *next = (uint8_t *)m->reserved + (-(uintptr_t)m->reserved & (SHARED_HUGE_PAGE - 1));
	bool mapped = (m->control = place(&next, sizeof *m->control, PROT_READ, fds[SHARED_REGION_CONTROL])) &&
	              (m->buckets = place(&next, buckets, PROT_READ, fds[SHARED_REGION_BUCKETS])) &&
	              (m->entries = place(&next, entries, PROT_READ, fds[SHARED_REGION_ENTRIES])) &&
	              (m->frames = place(&next, frames, PROT_READ, fds[SHARED_REGION_FRAMES])) &&
	              (disk == 0 || (m->disk_index = place(&next, disk, PROT_READ, fds[SHARED_REGION_DISK_INDEX]))) &&
	              (m->wakeup = place(&next, sizeof *m->wakeup, BOTH, fds[SHARED_REGION_WAKEUP])) &&
	              (m->sender = place(&next, sizeof *m->sender, BOTH, -1)) &&
	              RAW(SYS_madvise, m->sender, sizeof *m->sender, MADV_WIPEONFORK) == 0;
	m->queue = (struct shared_queue *)next;
	return mapped;
}

// hold_by_id also retires the mounts whose daemons have ended.
static struct mount *hold_by_id(uint64_t id) {
	for (unsigned number = 0; number < MOUNTS; number++) {
		struct mount *m = hold_mount(number);
		if (m && m->id == id)
			return m;
		if (m)
			release_mount(m);
	}
	return NULL;
}

// join gets this process a queue, and first maps the mount unless a parent has.
static long join(struct mount *m, const struct shared_hello *hello) {
	struct rlimit space = {0};
	if (RAW(SYS_prlimit64, 0, RLIMIT_AS, NULL, &space) != 0 || space.rlim_cur != RLIM_INFINITY)
		return -ENOMEM; // the program may need all that it is allowed
	struct shared_reply reply = {0};
	int fds[SHARED_REGIONS];
	long result = ask_daemon(hello, SHARED_WANT_MEMORY, &reply, fds, SHARED_REGIONS);
	if (result != 0)
		return result;
	result = -ENOMEM;
	if ((m->reserved || map_mount(m, fds)) &&
	    map(m->queue, sizeof *m->queue, PROT_READ | PROT_WRITE, fds[SHARED_REGION_QUEUE])) {
		m->sender->process = reply.process % SHARED_MAX_PROCESSES;
		m->sender->has_own_ids = hello->thread != 0 && hello->thread != RAW(SYS_gettid);
		m->sender->attached = true;
		result = number_of(m);
	}
	for (int i = 0; i < SHARED_REGIONS; i++)
		RAW(SYS_close, fds[i]);
	return result;
}

// find_or_join may join only while this thread is the one that attaches.
static long find_or_join(const struct shared_hello *hello, bool may_join) {
	struct mount *m = hold_by_id(hello->mount);
	if (m) {
		long result = m->sender->attached ? (long)number_of(m) : may_join ? join(m, hello) : -EAGAIN;
		release_mount(m);
		return result;
	}
	m = may_join ? new_mount() : NULL;
	if (!m)
		return may_join ? -EMLINK : -EAGAIN;
	m->id = hello->mount;
	long result = join(m, hello);
	finish_mount(m, result >= 0);
	return result;
}

long attach(int fd, const struct shared_hello *hello) {
	if (hello->mount == unreachable)
		return -EPERM;
	long result = find_or_join(hello, false), pid = RAW(SYS_getpid);
	if (result >= 0 || atomic_exchange(&attaching, pid) == pid)
		return result;
	result = find_or_join(hello, true);
	attaching = 0;
	if (result >= 0 || result == -EINTR)
		return result >= 0 ? result : -EAGAIN;
	struct shared_hello complaint = {.version = SHARED_VERSION, .trouble = (uint32_t)-result, .mount = hello->mount};
	if (RAW(SYS_ioctl, fd, SHARED_HELLO_COMMAND, &complaint) == -EAGAIN)
		return -EAGAIN; // the daemon has just ended, and this was its successor
	if (result != -EMFILE && result != -ENFILE && result != -EACCES)
		unreachable = hello->mount;
	return result;
}
