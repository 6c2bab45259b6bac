// The process as a whole, and system calls that nobody intercepts.
#include "client.h"

#include <dlfcn.h>
#include <sys/mman.h>

_Atomic int reasons_to_step_aside = 1; // until start has looked around
_Atomic int seccomp_filters;

static _Atomic long own_pid;

BEFORE_SANITIZER void *next_definition(const char *name) {
	int saved = errno;
	void *function = dlsym(RTLD_NEXT, name);
	if (!function)
		dlerror(); // the program must not find our failure there
	errno = saved;
	return function;
}

BEFORE_SANITIZER void *resolve(void *_Atomic *cache, const char *name) {
	static char missing;
	void *function = *cache;
	if (!function) {
		function = next_definition(name);
		*cache = function ? function : &missing;
	}
	return function == &missing ? NULL : function;
}

INTERPOSE(syscall)

long real_syscall_of(long number, const long *arguments) {
	const long *a = arguments;
	return REAL(syscall)(number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

long raw(long number, long a, long b, long c, long d, long e, long f) {
	if (seccomp_filters)
		return -ENOSYS;
	int saved = errno;
	long result = REAL(syscall)(number, a, b, c, d, e, f);
	if (result == -1)
		result = -errno;
	errno = saved;
	return result;
}

void *map(void *address, size_t length, int protection, int fd) {
	// After mlockall, a new mapping is locked and filled. One that grows is not.
	int flags = MAP_NORESERVE | (fd < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED);
	long seed = RAW(SYS_mmap, NULL, 1, protection, flags, fd, 0);
	if (seed < 0)
		return NULL;
	RAW(SYS_munlock, seed, 1);
	RAW(SYS_madvise, seed, 1, MADV_DONTDUMP); // other programs' data is in there
	long memory = RAW(SYS_mremap, seed, 1, length, MREMAP_MAYMOVE | (address ? MREMAP_FIXED : 0), address);
	if (memory < 0)
		RAW(SYS_munmap, seed, 1);
	return memory < 0 ? NULL : (void *)memory; // NOLINT(performance-no-int-to-ptr): the kernel returns a number
}

bool owns_memory(void) { return own_pid != 0 && RAW(SYS_getpid) == own_pid; }

bool identify(int fd, struct identity *out) {
	struct statx x;
	if (RAW(SYS_statx, fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &x) != 0)
		return false;
	*out = (struct identity){x.stx_dev_major, x.stx_dev_minor, x.stx_ino};
	return S_ISREG(x.stx_mode);
}

void step_aside(void) {
	reasons_to_step_aside++;
	if (owns_memory())
		retire_mounts();
}

void step_back(void) {
	forget_refusals();
	reasons_to_step_aside--;
}

static void after_fork(void) {
	own_pid = RAW(SYS_getpid);
	own_pid = own_pid < 0 ? 0 : own_pid;
	reset_limit_after_fork();
	reset_mounts_after_fork();
	reset_backings_after_fork();
	reset_queues_after_fork();
	reset_decoders_after_fork();
}

// on_fork is pthread_atfork. That of glibc would bind the library to a name which musl lacks.
static bool on_fork(void (*in_child)(void)) {
	typedef int registrar(void (*)(void), void (*)(void), void (*)(void), void *);
	typedef int standard(void (*)(void), void (*)(void), void (*)(void));
	registrar *of_glibc = (registrar *)next_definition("__register_atfork");
	if (of_glibc)
		return of_glibc(NULL, NULL, in_child, NULL) == 0;
	standard *of_musl = (standard *)next_definition("pthread_atfork");
	return of_musl && of_musl(NULL, NULL, in_child) == 0;
}

__attribute__((constructor)) static void start(void) {
	if (may_serve() && on_fork(after_fork)) {
		long pid = RAW(SYS_getpid);
		own_pid = pid < 0 ? 0 : pid;
		step_back();
	}
}
