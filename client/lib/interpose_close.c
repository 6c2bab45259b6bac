// The C library's functions that make or end a descriptor, or give its number a new meaning.
#include "client.h"

#include <stdarg.h>
#include <stdio.h>
#include <sys/socket.h>

// Forgetting comes before the call, so that no read uses the old file afterwards,
// and again after it, in case another thread has asked in between.
static void vacate(unsigned first, unsigned last) {
	forget_handles(first, last);
	close_backings(first, last);
}

static void vacate_one(int fd) {
	if (fd >= 0)
		vacate((unsigned)fd, (unsigned)fd);
}

// renewed takes the result of a call that returns a new descriptor.
static int renewed(int fd) {
	if (fd >= 0)
		forget_handles((unsigned)fd, (unsigned)fd);
	return fd;
}

// allotted takes that of a call that returns the lowest free number.
static int allotted(int fd) {
	if (note_number(fd))
		close_backings(0, ~0U);
	return renewed(fd);
}

INTERPOSE(close)
EXPORT int close(int fd) {
	vacate_one(fd);
	int result = REAL(close)(fd);
	renewed(fd);
	return result;
}

INTERPOSE(dup2)
EXPORT int dup2(int from, int to) {
	vacate_one(to);
	return renewed(REAL(dup2)(from, to));
}

INTERPOSE(dup3)
EXPORT int dup3(int from, int to, int flags) {
	vacate_one(to);
	return renewed(REAL(dup3)(from, to, flags));
}

EXPORT int close_range(unsigned first, unsigned last, int flags) {
	return (int)syscall(SYS_close_range, first, last, flags);
}

INTERPOSE(closefrom)
EXPORT void closefrom(int first) {
	unsigned from = first < 0 ? 0 : (unsigned)first;
	vacate(from, ~0U);
	if (REAL(closefrom))
		REAL(closefrom)(first);
	else
		close_range(from, ~0U, 0);
	forget_handles(from, ~0U);
}

static int vacate_stream(FILE *stream) {
	int saved = errno, fd = stream ? fileno(stream) : -1;
	errno = saved;
	vacate_one(fd);
	return fd;
}

INTERPOSE(fclose)
EXPORT int fclose(FILE *stream) {
	int fd = vacate_stream(stream), result = REAL(fclose)(stream);
	renewed(fd);
	return result;
}

#define REOPENS(name)                                                                                                  \
	INTERPOSE(name)                                                                                                    \
	EXPORT FILE *name(const char *path, const char *mode, FILE *stream) {                                              \
		int fd = vacate_stream(stream);                                                                                \
		FILE *result = (REAL(name) ? REAL(name) : REAL(freopen))(path, mode, stream);                                  \
		renewed(fd);                                                                                                   \
		return result;                                                                                                 \
	}
REOPENS(freopen)
REOPENS(freopen64)

// made_room closes our descriptors if the program has run out of them.
static bool made_room(int result, int earlier_errno) {
	if (result >= 0 || errno != EMFILE || !close_backings(0, ~0U))
		return false;
	errno = earlier_errno;
	return true;
}

// RETURN_NEW ends a function that makes a descriptor.
#define RETURN_NEW(call)                                                                                               \
	int earlier_errno = errno, result = call;                                                                          \
	return allotted(made_room(result, earlier_errno) ? (call) : result)

#define MODE_AFTER(flags)                                                                                              \
	va_list rest;                                                                                                      \
	va_start(rest, flags);                                                                                             \
	mode_t mode = (flags)&O_CREAT || ((flags)&O_TMPFILE) == O_TMPFILE ? va_arg(rest, mode_t) : 0;                      \
	va_end(rest)

// OPENS defines open and openat with a suffix, each with its fortified form.
#define OPENS(suffix)                                                                                                  \
	int __open##suffix##_2(const char *path, int flags);                                                               \
	int __openat##suffix##_2(int dir, const char *path, int flags);                                                    \
	INTERPOSE(open##suffix)                                                                                            \
	INTERPOSE(openat##suffix)                                                                                          \
	INTERPOSE(__open##suffix##_2)                                                                                      \
	INTERPOSE(__openat##suffix##_2)                                                                                    \
	EXPORT int open##suffix(const char *path, int flags, ...) {                                                        \
		MODE_AFTER(flags);                                                                                             \
		RETURN_NEW((REAL(open##suffix) ? REAL(open##suffix) : REAL(open))(path, flags, mode));                         \
	}                                                                                                                  \
	EXPORT int openat##suffix(int dir, const char *path, int flags, ...) {                                             \
		MODE_AFTER(flags);                                                                                             \
		RETURN_NEW((REAL(openat##suffix) ? REAL(openat##suffix) : REAL(openat))(dir, path, flags, mode));              \
	}                                                                                                                  \
	EXPORT int __open##suffix##_2(const char *path, int flags) { RETURN_NEW(REAL(__open##suffix##_2)(path, flags)); }  \
	EXPORT int __openat##suffix##_2(int dir, const char *path, int flags) {                                            \
		RETURN_NEW(REAL(__openat##suffix##_2)(dir, path, flags));                                                      \
	}
OPENS()
OPENS(64)

INTERPOSE(dup)
EXPORT int dup(int fd) { RETURN_NEW(REAL(dup)(fd)); }

INTERPOSE(socket)
EXPORT int socket(int domain, int type, int protocol) { RETURN_NEW(REAL(socket)(domain, type, protocol)); }

INTERPOSE(accept)
EXPORT int accept(int fd, __SOCKADDR_ARG peer, socklen_t *length) { RETURN_NEW(REAL(accept)(fd, peer, length)); }

INTERPOSE(accept4)
EXPORT int accept4(int fd, __SOCKADDR_ARG peer, socklen_t *length, int flags) {
	RETURN_NEW(REAL(accept4)(fd, peer, length, flags));
}

bool intercept_close(long number, const long *a, long *result) {
	unsigned first = (unsigned)a[0], last = first;
	switch (number) {
	case SYS_close:
		break;
	case SYS_close_range:
		last = (unsigned)a[1];
		if (a[2] & CLOSE_RANGE_UNSHARE)
			split_descriptors();
		break;
#ifdef SYS_dup2
	case SYS_dup2:
#endif
	case SYS_dup3:
		first = last = (unsigned)a[1];
		break;
	default:
		return false;
	}
	vacate(first, last);
	*result = real_syscall_of(number, a);
	forget_handles(first, last);
	return true;
}
