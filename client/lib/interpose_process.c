// The C library's functions that change the rules for the whole process. The library
// steps aside for each: for the call, or for good if it could not be sure afterwards.
#include "client.h"

#include <linux/seccomp.h>
#include <sched.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

// TAKE_ARGUMENTS reads as many as a system call can have, as the C library does.
#define TAKE_ARGUMENTS(array, last_named)                                                                              \
	va_list rest;                                                                                                      \
	va_start(rest, last_named);                                                                                        \
	for (size_t i = 0; i < sizeof(array) / sizeof *(array); i++)                                                       \
		(array)[i] = va_arg(rest, long);                                                                               \
	va_end(rest)

// ASIDE makes a call while the library has neither mappings nor descriptors.
#define ASIDE(call)                                                                                                    \
	({                                                                                                                 \
		step_aside();                                                                                                  \
		__auto_type outcome = (call);                                                                                  \
		step_back();                                                                                                   \
		outcome;                                                                                                       \
	})

// Locking the cache's mapping would fill it, and count against the program's limit.
INTERPOSE(mlockall)
EXPORT int mlockall(int flags) { return ASIDE(REAL(mlockall)(flags)); }

static bool limits_us(long resource, const void *limit) {
	return limit && ((int)resource == RLIMIT_NOFILE || (int)resource == RLIMIT_AS);
}

INTERPOSE(setrlimit)
BEFORE_SANITIZER EXPORT int setrlimit(__rlimit_resource_t resource, const struct rlimit *limit) {
	return limits_us(resource, limit) ? ASIDE(REAL(setrlimit)(resource, limit)) : REAL(setrlimit)(resource, limit);
}
ALIAS(setrlimit64, setrlimit)

INTERPOSE(prlimit)
EXPORT int prlimit(pid_t pid, __rlimit_resource_t resource, const struct rlimit *limit, struct rlimit *old) {
	return limits_us(resource, limit) ? ASIDE(REAL(prlimit)(pid, resource, limit, old))
	                                  : REAL(prlimit)(pid, resource, limit, old);
}
ALIAS(prlimit64, prlimit)

static void before_filter(void) {
	step_aside();
	seccomp_filters++;
}

static long after_filter(long result) {
	if (result < 0) { // libseccomp also asks by making calls that must fail
		seccomp_filters--;
		step_back();
	}
	return result;
}

INTERPOSE(prctl)
EXPORT int prctl(int option, ...) {
	long a[4];
	TAKE_ARGUMENTS(a, option);
	if (option != PR_SET_SECCOMP)
		return REAL(prctl)(option, a[0], a[1], a[2], a[3]);
	before_filter();
	return (int)after_filter(REAL(prctl)(option, a[0], a[1], a[2], a[3]));
}

// Our table of descriptors is right only while all who share it share the kernel's too.
// A child of vfork is about to execute another program, and leaves its parent alone.
void split_descriptors(void) {
	if (owns_memory())
		step_aside();
}

static void before_clone(uint64_t flags) {
	if (!(flags & CLONE_VM) != !(flags & CLONE_FILES) && !(flags & CLONE_VM && flags & CLONE_VFORK))
		split_descriptors();
}

INTERPOSE(unshare)
EXPORT int unshare(int flags) {
	if (flags & CLONE_FILES)
		split_descriptors();
	return REAL(unshare)(flags);
}

INTERPOSE(clone)
EXPORT int clone(int (*function)(void *), void *stack, int flags, void *argument, ...) {
	long a[3];
	TAKE_ARGUMENTS(a, argument);
	before_clone((unsigned)flags);
	return REAL(clone)(function, stack, flags, argument, a[0], a[1], a[2]);
}

static bool sets_filter(long number, long operation) {
	return (number == SYS_prctl && (int)operation == PR_SET_SECCOMP) ||
	       (number == SYS_seccomp && (unsigned)operation <= SECCOMP_SET_MODE_FILTER);
}

// NOLINTBEGIN(performance-no-int-to-ptr): syscall takes addresses as numbers
static bool intercept_change(long number, const long *a, long *result) {
	if (sets_filter(number, a[0])) {
		before_filter();
		*result = after_filter(real_syscall_of(number, a));
		return true;
	}
	if (number == SYS_mlockall || (number == SYS_setrlimit && limits_us(a[0], (void *)a[1])) ||
	    (number == SYS_prlimit64 && limits_us(a[1], (void *)a[2]))) {
		*result = ASIDE(real_syscall_of(number, a));
		return true;
	}
	if (number == SYS_unshare && a[0] & CLONE_FILES)
		split_descriptors();
	if (number == SYS_clone)
		before_clone((uint64_t)a[0]);
	if (number == SYS_clone3 && total_length(&(struct iovec){(void *)a[0], (size_t)a[1]}, 1) >= sizeof(uint64_t))
		before_clone(*(const uint64_t *)a[0]);
	return false;
}
// NOLINTEND(performance-no-int-to-ptr)

// Programs call syscall for what their C library lacked when they were written.
EXPORT long syscall(long number, ...) {
	long a[ARGUMENTS], result = 0;
	TAKE_ARGUMENTS(a, number);
	if (intercept_change(number, a, &result) || intercept_close(number, a, &result) ||
	    intercept_advice(number, a, &result))
		return result;
	return real_syscall_of(number, a);
}
