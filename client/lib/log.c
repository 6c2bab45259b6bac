// Writing and syncing a log on the volume, while the daemon allows it. cache/log.go
// says when that is, and why it is safe.
#include "client.h"

#include <linux/fs.h>

static bool aligned(const struct iovec *parts, int count, off_t offset, uint32_t alignment) {
	uint64_t all = (uint64_t)offset;
	for (int i = 0; i < count; i++)
		all |= (uintptr_t)parts[i].iov_base | parts[i].iov_len;
	return (all & (alignment - 1)) == 0;
}

static bool state_stands(const struct handle *h, uint64_t state) { return file_of(h)->state == state && still_open(h); }

// log_state is 0 unless the descriptor may write the file on the volume.
static uint64_t log_state(const struct handle *h) {
	uint64_t state = file_of(h)->state;
	return state & SHARED_STATE_LOG && h->access & SHARED_ACCESS_WRITE && queue_has_room(h->mount) ? state : 0;
}

ssize_t serve_pwrite(int fd, const struct iovec *parts, int count, off_t offset) {
	struct handle h;
	uint64_t state = find_handle(fd, &h) ? log_state(&h) : 0;
	long length = state ? (long)total_length(parts, count) : 0;
	if (length == 0 || offset < 0 || offset > file_of(&h)->size - length)
		return DECLINED;
	long flags = RAW(SYS_fcntl, fd, F_GETFL); // they can change while the file is open
	struct backing *b = flags < 0 || flags & O_APPEND ? NULL : borrow_backing(&h, SHARED_WANT_WRITER);
	if (!b)
		return DECLINED;
	int how = (flags & O_SYNC) == O_SYNC ? RWF_SYNC : flags & O_DSYNC ? RWF_DSYNC : 0;
	bool written = aligned(parts, count, offset, b->alignment) && state_stands(&h, state) &&
	               RAW(SYS_pwritev2, b->fd, parts, count, offset, 0, how) == length;
	return_backing(b);
	if (!written || !state_stands(&h, state))
		return DECLINED; // the daemon may have cached the old bytes, so it must see the write
	report(&h, (struct call){.kind = SHARED_KIND_WRITE, .offset = offset, .length = (uint32_t)length});
	if (how)
		report(&h, (struct call){.kind = SHARED_KIND_SYNC});
	return length;
}

int serve_sync(int fd, bool data_only) {
	struct handle h;
	uint64_t state = known_handle(fd, &h) ? log_state(&h) : 0;
	struct backing *b = state ? borrow_backing(&h, SHARED_WANT_WRITER) : NULL;
	if (!b)
		return DECLINED;
	long result = RAW(data_only ? SYS_fdatasync : SYS_fsync, b->fd);
	return_backing(b);
	if (result != 0 && result != -EINTR)
		return (int)-result; // a second try could succeed with the data lost
	if (result != 0 || !state_stands(&h, state))
		return DECLINED;
	report(&h, (struct call){.kind = SHARED_KIND_SYNC});
	return 0;
}
