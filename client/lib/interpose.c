// The C library's functions that the library may answer itself.
#include "client.h"

#include <pthread.h>
#include <sys/sysmacros.h>

// Each of these calls is a point of cancellation, even when it never enters the kernel.
static ssize_t try_at(__typeof__(serve_pread) *serve, int fd, const struct iovec *parts, int count, off_t offset) {
	struct handle h;
	pthread_testcancel();
	if (!find_handle(fd, &h))
		return DECLINED;
	ssize_t result = serve(&h, parts, count, offset);
	release_mount(h.mount);
	return result;
}

INTERPOSE(pread)
EXPORT ssize_t pread(int fd, void *buffer, size_t length, off_t offset) {
	ssize_t result = try_at(serve_pread, fd, &(struct iovec){buffer, length}, 1, offset);
	return result != DECLINED ? result : REAL(pread)(fd, buffer, length, offset);
}
ALIAS(pread64, pread)

INTERPOSE(preadv)
EXPORT ssize_t preadv(int fd, const struct iovec *parts, int count, off_t offset) {
	ssize_t result = try_at(serve_pread, fd, parts, count, offset);
	return result != DECLINED ? result : REAL(preadv)(fd, parts, count, offset);
}
ALIAS(preadv64, preadv)

INTERPOSE(preadv2)
EXPORT ssize_t preadv2(int fd, const struct iovec *parts, int count, off_t offset, int flags) {
	ssize_t result = flags == 0 ? try_at(serve_pread, fd, parts, count, offset) : DECLINED;
	if (result != DECLINED)
		return result;
	return REAL(preadv2) ? REAL(preadv2)(fd, parts, count, offset, flags)
	                     : syscall(SYS_preadv2, fd, parts, count, offset, 0, flags);
}
ALIAS(preadv64v2, preadv2)

// read_on reads at the descriptor's offset, which stays in the kernel because other
// processes may share it. It returns false to decline.
static bool read_on(const struct handle *h, const struct iovec *parts, int count, ssize_t *result) {
	int fd = h->fd;
	long offset = RAW(SYS_lseek, fd, 0, SEEK_CUR);
	ssize_t length = offset < 0 ? DECLINED : serve_pread(h, parts, count, offset);
	long end = length > 0 ? RAW(SYS_lseek, fd, length, SEEK_CUR) : offset;
	if (length == DECLINED || end < 0)
		return false;
	*result = length;
	if (end == offset + length)
		return true;
	// Someone else has moved the offset. The bytes that we have just stepped over
	// are ours, so read those, and give back what the file does not have.
	*result = 0;
	for (int i = 0; i < count && *result < length; i++) {
		size_t rest = (size_t)(length - *result), step = parts[i].iov_len < rest ? parts[i].iov_len : rest;
		long got = RAW(SYS_pread64, fd, parts[i].iov_base, step, end - length + *result);
		*result += got > 0 ? got : 0;
		if (got != (long)step)
			break;
	}
	if (*result < length)
		RAW(SYS_lseek, fd, *result - length, SEEK_CUR);
	return *result > 0;
}

static bool try_read(int fd, const struct iovec *parts, int count, ssize_t *result) {
	struct handle h;
	pthread_testcancel();
	if (!find_handle(fd, &h))
		return false;
	bool served = read_on(&h, parts, count, result);
	release_mount(h.mount);
	return served;
}

INTERPOSE(read)
EXPORT ssize_t read(int fd, void *buffer, size_t length) {
	ssize_t result = 0;
	return try_read(fd, &(struct iovec){buffer, length}, 1, &result) ? result : REAL(read)(fd, buffer, length);
}

INTERPOSE(readv)
EXPORT ssize_t readv(int fd, const struct iovec *parts, int count) {
	ssize_t result = 0;
	return try_read(fd, parts, count, &result) ? result : REAL(readv)(fd, parts, count);
}

// The fortified forms. The real ones end the program if the buffer is too small.
ssize_t __read_chk(int fd, void *buffer, size_t length, size_t room);
ssize_t __pread_chk(int fd, void *buffer, size_t length, off_t offset, size_t room);
ssize_t __pread64_chk(int fd, void *buffer, size_t length, off_t offset, size_t room);

INTERPOSE(__read_chk)
EXPORT ssize_t __read_chk(int fd, void *buffer, size_t length, size_t room) {
	return length <= room ? read(fd, buffer, length) : REAL(__read_chk)(fd, buffer, length, room);
}

INTERPOSE(__pread_chk)
EXPORT ssize_t __pread_chk(int fd, void *buffer, size_t length, off_t offset, size_t room) {
	return length <= room ? pread(fd, buffer, length, offset) : REAL(__pread_chk)(fd, buffer, length, offset, room);
}
ALIAS(__pread64_chk, __pread_chk)

INTERPOSE(pwrite)
EXPORT ssize_t pwrite(int fd, const void *buffer, size_t length, off_t offset) {
	ssize_t result = try_at(serve_pwrite, fd, &(struct iovec){(void *)buffer, length}, 1, offset);
	return result != DECLINED ? result : REAL(pwrite)(fd, buffer, length, offset);
}
ALIAS(pwrite64, pwrite)

INTERPOSE(pwritev)
EXPORT ssize_t pwritev(int fd, const struct iovec *parts, int count, off_t offset) {
	ssize_t result = try_at(serve_pwrite, fd, parts, count, offset);
	return result != DECLINED ? result : REAL(pwritev)(fd, parts, count, offset);
}
ALIAS(pwritev64, pwritev)

static int sync_with(int (*real)(int), int fd, bool data_only) {
	struct handle h;
	pthread_testcancel();
	if (!known_handle(fd, &h))
		return real(fd);
	int failure = serve_sync(&h, data_only);
	release_mount(h.mount);
	if (failure == DECLINED)
		return real(fd);
	if (failure == 0)
		return 0;
	errno = failure;
	return -1;
}

INTERPOSE(fsync)
EXPORT int fsync(int fd) { return sync_with(REAL(fsync), fd, false); }

INTERPOSE(fdatasync)
EXPORT int fdatasync(int fd) { return sync_with(REAL(fdatasync), fd, true); }

static bool try_will_need(int fd, off_t offset, off_t length) {
	struct handle h;
	if (!find_handle(fd, &h))
		return false;
	bool served = serve_will_need(&h, offset, length);
	release_mount(h.mount);
	return served;
}

INTERPOSE(posix_fadvise)
EXPORT int posix_fadvise(int fd, off_t offset, off_t length, int advice) {
	if (advice == POSIX_FADV_WILLNEED && try_will_need(fd, offset, length))
		return 0;
	return REAL(posix_fadvise)(fd, offset, length, advice);
}
ALIAS(posix_fadvise64, posix_fadvise)

INTERPOSE(readahead)
EXPORT ssize_t readahead(int fd, off_t offset, size_t length) {
	return try_will_need(fd, offset, (off_t)length) ? 0 : REAL(readahead)(fd, offset, length);
}

bool intercept_advice(long number, const long *a, long *result) {
	*result = 0;
	return (number == SYS_readahead || (number == SYS_fadvise64 && (int)a[3] == POSIX_FADV_WILLNEED)) &&
	       try_will_need((int)a[0], a[1], a[2]);
}

// Each read through FUSE makes the kernel distrust its copy of the file's atime, and
// fstat would then ask the daemon. Reads never change a file's atime on the mount,
// so the copy will do.
static bool try_fstat(int fd, struct stat *out) {
	struct handle h;
	struct statx x;
	if (total_length(&(struct iovec){out, sizeof *out}, 1) == 0 || !known_handle(fd, &h))
		return false;
	long result = RAW(SYS_statx, fd, "", AT_EMPTY_PATH, STATX_BASIC_STATS & ~STATX_ATIME, &x);
	release_mount(h.mount);
	if (result != 0)
		return false;
	*out = (struct stat){
	    .st_dev = makedev(x.stx_dev_major, x.stx_dev_minor),
	    .st_ino = x.stx_ino,
	    .st_mode = x.stx_mode,
	    .st_nlink = x.stx_nlink,
	    .st_uid = x.stx_uid,
	    .st_gid = x.stx_gid,
	    .st_size = (off_t)x.stx_size,
	    .st_blksize = (blksize_t)x.stx_blksize,
	    .st_blocks = (blkcnt_t)x.stx_blocks,
	    .st_atim = {x.stx_atime.tv_sec, x.stx_atime.tv_nsec},
	    .st_mtim = {x.stx_mtime.tv_sec, x.stx_mtime.tv_nsec},
	    .st_ctim = {x.stx_ctime.tv_sec, x.stx_ctime.tv_nsec},
	};
	return true;
}

INTERPOSE(fstat)
EXPORT int fstat(int fd, struct stat *out) { return try_fstat(fd, out) ? 0 : REAL(fstat)(fd, out); }

INTERPOSE(fstat64)
EXPORT int fstat64(int fd, struct stat64 *out) {
	if (try_fstat(fd, (struct stat *)out))
		return 0;
	return REAL(fstat64) ? REAL(fstat64)(fd, out) : REAL(fstat)(fd, (struct stat *)out);
}
