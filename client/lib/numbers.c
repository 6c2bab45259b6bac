// Numbers for the library's own descriptors, which the program must not miss.
//
// Under a low limit of open files they lie above it, where the program can have none:
// the limit is raised for one call. Under a high limit that would make the kernel's
// table large. They then lie below it, for as long as the program keeps far from it.
#include "client.h"

#include <limits.h>
#include <sys/resource.h>

enum { HIGH_LIMIT = 4 * BACKINGS, MARGIN = 2 * BACKINGS };

static _Atomic int highest; // that the program has ever had
static _Atomic int crowded_from = INT_MAX;

// The limit to restore while a thread has raised it.
static atomic_bool raising;
static struct rlimit programs_limit;
static atomic_bool must_restore;

static bool get_limit(struct rlimit *limit) { return RAW(SYS_prlimit64, 0, RLIMIT_NOFILE, NULL, limit) == 0; }
static bool set_limit(const struct rlimit *limit) { return RAW(SYS_prlimit64, 0, RLIMIT_NOFILE, limit, NULL) == 0; }

bool note_number(int fd) {
	for (int seen = highest; seen < fd && !atomic_compare_exchange_weak(&highest, &seen, fd);) {
	}
	return fd >= crowded_from;
}

static bool has_room(const struct rlimit *limit) {
	return limit->rlim_cur < HIGH_LIMIT ? limit->rlim_max > limit->rlim_cur
	                                    : highest + (rlim_t)MARGIN < limit->rlim_cur;
}

bool has_spare_numbers(void) {
	struct rlimit limit = {0};
	return get_limit(&limit) && has_room(&limit);
}

static long copy_above(int fd, struct rlimit limit) {
	rlim_t first = limit.rlim_cur;
	programs_limit = limit;
	must_restore = true;
	limit.rlim_cur = limit.rlim_max - first < BACKINGS ? limit.rlim_max : first + BACKINGS;
	long copy = set_limit(&limit) ? RAW(SYS_fcntl, fd, F_DUPFD_CLOEXEC, first) : -EMFILE;
	set_limit(&programs_limit);
	must_restore = false;
	return copy;
}

static long copy_below(int fd, struct rlimit limit) {
	crowded_from = (int)(limit.rlim_cur < INT_MAX ? limit.rlim_cur : INT_MAX) - MARGIN;
	return RAW(SYS_fcntl, fd, F_DUPFD_CLOEXEC, HIGH_LIMIT - BACKINGS);
}

long out_of_the_way(int fd) {
	struct rlimit limit = {0};
	long copy = -EAGAIN;
	note_number(fd); // all below it are taken
	if (!atomic_exchange(&raising, true)) {
		copy = !get_limit(&limit) || !has_room(&limit) ? -EMFILE
		       : limit.rlim_cur < HIGH_LIMIT           ? copy_above(fd, limit)
		                                               : copy_below(fd, limit);
		raising = false;
	}
	RAW(SYS_close, fd);
	return copy;
}

void reset_limit_after_fork(void) {
	if (atomic_exchange(&must_restore, false))
		set_limit(&programs_limit);
	raising = false;
}
