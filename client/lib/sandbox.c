// Deciding at the start whether the library could change what the program does.
//
// A seccomp filter may kill the process for any call, and nothing tells for which. So
// this file makes only those that the dynamic loader has just made.
#include "client.h"

#include <link.h>
#include <stdlib.h>

enum { UNREADABLE = -2, NOT_FOUND = -1 };

// find_in returns the number after a text in a file, or 0 if none follows. The text's
// first character must not come again before its end.
static long find_in(const char *path, const char *text) {
	long fd = RAW(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return UNREADABLE;
	char bytes[2048];
	const char *rest = text;
	long number = 0, length = 0;
	for (bool ended = false; !ended && (length = RAW(SYS_read, fd, bytes, sizeof bytes)) > 0;) {
		for (const char *c = bytes; c < bytes + length && !ended; c++) {
			if (*rest)
				rest = *c == *rest ? rest + 1 : text + (*c == *text);
			else if (!(ended = *c < '0' || *c > '9'))
				number = 10 * number + (*c - '0');
		}
	}
	RAW(SYS_close, fd);
	return length < 0 ? UNREADABLE : *rest ? NOT_FOUND : number;
}

static bool is_set(const char *variable, const char *part) {
	const char *value = getenv(variable);
	return value && strstr(value, part);
}

// The filter that a container runtime puts on a whole container refuses calls with an
// error, and allows all that the library makes.
static bool has_only_containers_filter(void) {
	const char *count = "\nSeccomp_filters:\t";
	bool in_container = find_in("/proc/self/mountinfo", " /run/dbcachefs ") >= 0 || find_in("/.dockerenv", "") >= 0 ||
	                    find_in("/run/.containerenv", "") >= 0;
	long own = in_container ? find_in("/proc/self/status", count) : NOT_FOUND;
	return own > 0 && own == find_in("/proc/1/status", count);
}

static bool may_be_killed(void) {
	if (is_set("DBCACHEFS_TRUST_SECCOMP", "1"))
		return false;
	long mode = find_in("/proc/self/status", "\nSeccomp:\t");
	return mode == UNREADABLE || (mode > 0 && !has_only_containers_filter());
}

struct span {
	uintptr_t start, end;
};

// widen_to_segment turns a span that starts at an address into the segment around it.
static int widen_to_segment(struct dl_phdr_info *object, size_t size, void *span) {
	(void)size;
	struct span *s = span;
	for (const ElfW(Phdr) *p = object->dlpi_phdr; p < object->dlpi_phdr + object->dlpi_phnum; p++) {
		uintptr_t start = object->dlpi_addr + p->p_vaddr;
		if (p->p_type == PT_LOAD && s->start - start < p->p_memsz) {
			*s = (struct span){start, start + p->p_memsz};
			return 1;
		}
	}
	return 0;
}

// hides_calls reports whether a later library, such as fakeroot's, wants to see a call
// that we would answer.
static bool hides_calls(void) {
	static const char *const answered[] = {"read",     "readv",   "pread",     "pread64", "preadv",  "pwrite",
	                                       "pwrite64", "pwritev", "fdatasync", "fsync",   "fstat64", "fstat"};
	struct span libc = {.start = (uintptr_t)next_definition("getpagesize")};
	dl_iterate_phdr(widen_to_segment, &libc);
	for (size_t i = 0; i < sizeof answered / sizeof *answered; i++) {
		uintptr_t next = (uintptr_t)next_definition(answered[i]);
		if (next && (next < libc.start || next >= libc.end))
			return true;
	}
	return false;
}

// A sanitizer's runtime defines this.
__attribute__((weak)) void __sanitizer_set_report_path(const char *path);

// AddressSanitizer refuses to start behind a preloaded library, lest that replace malloc.
EXPORT const char *__asan_default_options(void);
const char *__asan_default_options(void) { return "verify_asan_link_order=0"; }

// Sanitizers and Valgrind follow all memory, and know nothing of ours.
static bool is_watched(void) {
	return __sanitizer_set_report_path || is_set("LD_PRELOAD", "vgpreload") || hides_calls();
}

bool may_serve(void) {
#ifdef __SANITIZE_ADDRESS__
	const bool is_the_subject = true;
#else
	const bool is_the_subject = false;
#endif
	return !may_be_killed() && (is_the_subject || !is_watched());
}
