// Preloaded after the client library, this keeps the descriptors that the library is
// sent, so that a test can try what they allow.
#include "check.h"

#include <dlfcn.h>
#include <stdarg.h>

long syscall(long number, ...) {
	long a[6];
	va_list rest;
	va_start(rest, number);
	for (int i = 0; i < 6; i++)
		a[i] = va_arg(rest, long);
	va_end(rest);
	long (*real)(long, ...) = (long (*)(long, ...))dlsym(RTLD_NEXT, "syscall");
	return number == SYS_close ? 0 : real(number, a[0], a[1], a[2], a[3], a[4], a[5]);
}
