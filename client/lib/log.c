// Writing a log on the volume, while the daemon allows it. cache/sharing.go says when that
// is, and why it is safe.
//
// Each write is made durable at once. If that fails, the program still has the bytes,
// and the write is repeated through the daemon, which keeps them until the volume
// takes them. So no failed sync can lose a write that was made here.
#include "client.h"

#include <linux/fs.h>

static bool state_stands(const struct handle *h, uint64_t state) { return file_of(h)->state == state && still_open(h); }

// log_state is 0 unless the descriptor may write the file on the volume.
static uint64_t log_state(const struct handle *h) {
	uint64_t state = file_of(h)->state;
	return state & SHARED_STATE_LOG && h->access & SHARED_ACCESS_WRITE ? state : 0;
}

static void gather(uint8_t *to, const struct iovec *parts, int count, size_t length) {
	for (int i = 0; i < count && length > 0; i++) {
		size_t step = parts[i].iov_len < length ? parts[i].iov_len : length;
		if (step > 0)
			memcpy(to, parts[i].iov_base, step);
		to += step;
		length -= step;
	}
}

ssize_t serve_pwrite(const struct handle *h, const struct iovec *parts, int count, off_t offset) {
	uint64_t state = log_state(h);
	long length = state ? (long)total_length(parts, count) : 0;
	if (length == 0 || offset < 0 || offset > file_of(h)->size - length)
		return DECLINED;
	long flags = RAW(SYS_fcntl, h->fd, F_GETFL); // they can change while the file is open
	struct backing *b = flags < 0 || flags & O_APPEND ? NULL : borrow_backing(h, SHARED_WANT_WRITER);
	if (!b)
		return DECLINED;
	struct bounce copy;
	bool written = false;
	if (((offset | length) & (b->alignment - 1)) == 0 && claim_bounce(&copy, (size_t)length)) {
		gather(copy.bytes, parts, count, (size_t)length);
		int how = (flags & O_SYNC) == O_SYNC ? RWF_SYNC : RWF_DSYNC;
		written = state_stands(h, state) && RAW(SYS_pwritev2, b->fd, copy.vector, 1, offset, 0, how) == length;
		release_bounce(&copy);
	}
	return_backing(b);
	if (!written || !state_stands(h, state))
		return DECLINED; // the daemon may have cached the old bytes, so it must see the write
	if (!report(h, (struct call){.kind = SHARED_KIND_WRITE, .offset = offset, .length = (uint32_t)length})) {
		h->mount->queue->dropped_write = 1;
		notify(h->mount, true);
	}
	if (flags & O_DSYNC)
		report(h, (struct call){.kind = SHARED_KIND_SYNC});
	return length;
}

// sync_times makes durable what only fsync promises.
static int sync_times(const struct handle *h) {
	struct backing *b = borrow_backing(h, SHARED_WANT_WRITER);
	if (!b)
		return DECLINED;
	long result = RAW(SYS_fsync, b->fd);
	return_backing(b);
	return result == -EINTR || result == -ENOSYS ? DECLINED : (int)-result;
}

int serve_sync(const struct handle *h, bool data_only) {
	// A file becomes a log only once all its data is durable, and stays so while it is one.
	uint64_t state = log_state(h);
	int failure = !state ? DECLINED : data_only ? 0 : sync_times(h);
	if (failure != 0)
		return failure;
	if (!state_stands(h, state))
		return DECLINED;
	report(h, (struct call){.kind = SHARED_KIND_SYNC});
	return 0;
}
