// Attaching to a mount: the greeting, the daemon's socket, and the mappings.
#include "client.h"

#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>

struct mount *_Atomic mounts[1 << MOUNT_BITS];

// The process that is attaching. Its other threads go through FUSE meanwhile. A
// number, not a flag, so that a fork in the middle leaves the child free.
static _Atomic long attaching;

// The latest mount to which attaching failed for good.
static _Atomic uint64_t unreachable;

static bool say(int fd, struct shared_hello *hello, uint32_t trouble) {
	*hello = (struct shared_hello){.version = SHARED_VERSION, .trouble = trouble};
	return RAW(SYS_ioctl, fd, SHARED_HELLO_COMMAND, hello) == 0;
}

bool greet(int fd, struct shared_hello *hello) {
	struct identity file;
	// FUSE has no device of its own, which its major number shows.
	return identify(fd, &file) && file.major == 0 && say(fd, hello, 0) && hello->token != 0 &&
	       hello->handle < SHARED_MAX_HANDLES;
}

static long connect_to(long socket, uint64_t mount) {
	struct sockaddr_un address = {.sun_family = AF_UNIX, .sun_path = "\0" SHARED_SOCKET_PREFIX};
	size_t length = sizeof SHARED_SOCKET_PREFIX;
	for (int shift = 60; shift >= 0; shift -= 4)
		address.sun_path[length++] = "0123456789abcdef"[mount >> shift & 15];
	return RAW(SYS_connect, socket, &address, offsetof(struct sockaddr_un, sun_path) + length);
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
	void *memory = map(*next, length, protection, MAP_FIXED | (fd < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED), fd);
	*next += whole_huge_pages(length);
	return memory;
}

static struct mount *map_mount(const int *fds) {
	struct shared_control *limits = map(NULL, sizeof *limits, PROT_READ, MAP_SHARED, fds[SHARED_REGION_CONTROL]);
	if (!limits)
		return NULL;
	size_t buckets = limits->buckets_limit, entries = limits->entries_limit, frames = limits->frames_limit;
	size_t disk = limits->disk_slots * sizeof(struct shared_disk_entry) + limits->disk_buckets * sizeof(uint32_t);
	RAW(SYS_munmap, limits, sizeof *limits);

	enum { PARTS = 9, BOTH = PROT_READ | PROT_WRITE };
	size_t length = buckets + entries + frames + disk + sizeof(struct shared_control) + sizeof(struct shared_queue) +
	                sizeof(struct sender) + (PARTS + 1) * (size_t)SHARED_HUGE_PAGE;
	uint8_t *reserved = map(NULL, length, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
	if (!reserved)
		return NULL;
	uint8_t *next = reserved + (-(uintptr_t)reserved & (SHARED_HUGE_PAGE - 1));
	struct mount *m = place(&next, sizeof *m, BOTH, -1);
	if (m && (m->control = place(&next, sizeof *m->control, PROT_READ, fds[SHARED_REGION_CONTROL])) &&
	    (m->buckets = place(&next, buckets, PROT_READ, fds[SHARED_REGION_BUCKETS])) &&
	    (m->entries = place(&next, entries, PROT_READ, fds[SHARED_REGION_ENTRIES])) &&
	    (m->frames = place(&next, frames, PROT_READ, fds[SHARED_REGION_FRAMES])) &&
	    (disk == 0 || (m->disk_index = place(&next, disk, PROT_READ, fds[SHARED_REGION_DISK_INDEX]))) &&
	    (m->wakeup = place(&next, sizeof *m->wakeup, BOTH, fds[SHARED_REGION_WAKEUP])) &&
	    (m->sender = place(&next, sizeof *m->sender, BOTH, -1)) &&
	    RAW(SYS_madvise, m->sender, sizeof *m->sender, MADV_WIPEONFORK) == 0) {
		RAW(SYS_madvise, m->sender, sizeof *m->sender, MADV_NOHUGEPAGE); // little of it is used
		m->queue = (struct shared_queue *)next;
		return m;
	}
	RAW(SYS_munmap, reserved, length);
	return NULL;
}

void abandon(struct mount *m) {
	struct mount *expected = m;
	if (!owns_memory() || !atomic_compare_exchange_strong(&mounts[m->number], &expected, NULL))
		return;
	// Zeros take the place of the cache, whose memory would otherwise stay taken.
	size_t length = (size_t)((const uint8_t *)m->wakeup - (const uint8_t *)m->buckets);
	map((void *)m->buckets, length, PROT_READ, MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS, -1);
	close_backings(0, ~0U);
}

// find_mount returns the mount's place in the table, or else a free one, or -1.
static int find_mount(uint64_t id) {
	int vacant = -1;
	for (int i = 0; i < 1 << MOUNT_BITS; i++) {
		struct mount *m = mounts[i];
		if (m && m->id == id)
			return i;
		if (m && !alive(m))
			abandon(m);
		if (!mounts[i])
			vacant = i;
	}
	return vacant;
}

// join gets this process a queue, and maps the mount unless a parent has.
static long join(const struct shared_hello *hello, int number) {
	struct shared_reply reply = {0};
	int fds[SHARED_REGIONS];
	long result = ask_daemon(hello, SHARED_WANT_MEMORY, &reply, fds, SHARED_REGIONS);
	if (result != 0)
		return result;
	struct mount *m = mounts[number];
	if (!m && (m = map_mount(fds))) {
		m->id = hello->mount;
		m->number = (unsigned)number;
		mounts[number] = m;
	}
	result = -ENOMEM;
	if (m &&
	    map(m->queue, sizeof *m->queue, PROT_READ | PROT_WRITE, MAP_FIXED | MAP_SHARED, fds[SHARED_REGION_QUEUE])) {
		m->sender->process = reply.process % SHARED_MAX_PROCESSES;
		m->sender->attached = true;
		result = 0;
	}
	for (int i = 0; i < SHARED_REGIONS; i++)
		RAW(SYS_close, fds[i]);
	return result;
}

static struct mount *attached(int number, uint64_t id) {
	struct mount *m = number < 0 ? NULL : mounts[number];
	return m && m->id == id && m->sender->attached ? m : NULL;
}

struct mount *attach(int fd, const struct shared_hello *hello, bool *lasting) {
	struct mount *m = attached(find_mount(hello->mount), hello->mount);
	*lasting = hello->mount == unreachable;
	long pid = RAW(SYS_getpid);
	if (m || *lasting || atomic_exchange(&attaching, pid) == pid)
		return m;
	int number = find_mount(hello->mount);
	long result = number < 0 ? -EMLINK : attached(number, hello->mount) ? 0 : join(hello, number);
	attaching = 0;
	if (result != 0 && result != -EINTR) {
		*lasting = true;
		if (result != -EMFILE && result != -ENFILE)
			unreachable = hello->mount;
		struct shared_hello complaint;
		say(fd, &complaint, (uint32_t)-result);
	}
	return attached(number, hello->mount);
}
