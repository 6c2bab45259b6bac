// Preloaded after the client library, this sees the system calls that the library
// makes for itself, and lets the agent pause around one.
#include "check.h"

#include <dlfcn.h>
#include <stdarg.h>

void (*around_syscall)(long number, bool done);

long syscall(long number, ...) {
	static long (*real)(long, ...);
	if (!real)
		real = (long (*)(long, ...))dlsym(RTLD_NEXT, "syscall");
	long a[6];
	va_list rest;
	va_start(rest, number);
	for (int i = 0; i < 6; i++)
		a[i] = va_arg(rest, long);
	va_end(rest);

	if (around_syscall)
		around_syscall(number, false);
	long result = real(number, a[0], a[1], a[2], a[3], a[4], a[5]);
	int error = errno;
	if (around_syscall)
		around_syscall(number, true);
	errno = error;
	return result;
}
