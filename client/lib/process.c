// The process and its threads, and system calls that nobody intercepts.
#include "client.h"

#include <dlfcn.h>
#include <pthread.h>
#include <sys/mman.h>

static _Atomic long own_pid;
static THREAD_LOCAL uint32_t own_tid;

void *resolve(void *_Atomic *cache, const char *name) {
	void *function = *cache;
	if (!function) {
		int saved = errno;
		*cache = function = dlsym(RTLD_NEXT, name);
		errno = saved;
	}
	return function;
}

INTERPOSE(syscall)

long real_syscall_of(long number, const long *arguments) {
	const long *a = arguments;
	return REAL(syscall)(number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

long raw(long number, long a, long b, long c, long d, long e, long f) {
	int saved = errno;
	long result = REAL(syscall)(number, a, b, c, d, e, f);
	if (result == -1)
		result = -errno;
	errno = saved;
	return result;
}

void *map(void *address, size_t length, int protection, int flags, int fd) {
	int saved = errno;
	void *memory = mmap(address, length, protection, flags | MAP_NORESERVE, fd, 0);
	errno = saved;
	if (memory == MAP_FAILED)
		return NULL;
	RAW(SYS_madvise, memory, length, MADV_DONTDUMP); // other programs' data is in there
	return memory;
}

bool owns_memory(void) { return RAW(SYS_getpid) == own_pid; }

uint32_t thread_id(void) {
	if (own_tid == 0)
		own_tid = (uint32_t)RAW(SYS_gettid);
	return own_tid;
}

bool identify(int fd, struct identity *out) {
	struct statx x;
	if (RAW(SYS_statx, fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &x) != 0)
		return false;
	*out = (struct identity){x.stx_dev_major, x.stx_dev_minor, x.stx_ino};
	return S_ISREG(x.stx_mode);
}

static void after_fork(void) {
	own_pid = RAW(SYS_getpid);
	own_tid = 0;
	reset_backings_after_fork();
}

__attribute__((constructor)) static void start(void) {
	if (pthread_atfork(NULL, NULL, after_fork) == 0)
		own_pid = RAW(SYS_getpid);
}
