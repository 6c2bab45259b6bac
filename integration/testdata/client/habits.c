// Usage: habits NAME. Does one of the things that programs do and that could mislead
// the library, in a directory with the numbered files a and b. Only a is cached.
#include "check.h"

#include <dirent.h>
#include <dlfcn.h>
#include <limits.h>
#include <sched.h>
#include <sys/resource.h>
#include <sys/socket.h>

static int open_file(const char *name, int flags) {
	int fd = open(name, flags);
	CHECK(fd >= 0);
	return fd;
}

// open_known returns a descriptor of a for which the library has a token.
static int open_known(void) {
	int fd = open_file("a", O_RDONLY);
	CHECK(reads_as(fd, 0, 'a'));
	return fd;
}

static void read_at_random(int fd, char tag, int reads) {
	static _Atomic unsigned seeds;
	unsigned seed = seeds++ + 1000 * (unsigned)tag;
	while (reads-- > 0)
		CHECK(reads_as(fd, random_block(&seed), tag));
}

static void await_child(pid_t child) {
	int status;
	CHECK(waitpid(child, &status, 0) == child && status == 0);
}

// SAME compares a call with the system call, which the library does not serve.
#define SAME(call, ...)                                                                                                \
	do {                                                                                                               \
		memset(bytes, 1, sizeof bytes);                                                                                \
		errno = EDOM;                                                                                                  \
		long want = syscall(__VA_ARGS__), want_errno = errno;                                                          \
		memcpy(wanted, bytes, sizeof bytes);                                                                           \
		memset(bytes, 1, sizeof bytes);                                                                                \
		errno = EDOM;                                                                                                  \
		CHECK((call) == want && errno == want_errno && memcmp(bytes, wanted, sizeof bytes) == 0);                      \
	} while (0)

static void odd_arguments(void) {
	static _Alignas(struct stat) char bytes[3 * BLOCK], wanted[sizeof bytes];
	static struct iovec parts[IOV_MAX + 1];
	int ends[2];
	CHECK(pipe(ends) == 0);
	int fds[] = {open_known(),
	             open_file("a", O_WRONLY),
	             open_file("a", O_PATH),
	             open_file("a", O_ACCMODE),
	             open_file(".", 0),
	             ends[0],
	             999,
	             -1,
	             INT_MAX};
	off_t offsets[] = {0,  1,        BLOCK - 1, NUMBERED_SIZE - 1, NUMBERED_SIZE, NUMBERED_SIZE + 1, INT64_MAX - 1,
	                   -2, INT64_MIN};
	size_t lengths[] = {0, 1, BLOCK, sizeof bytes};
	int counts[] = {-1, 0, 1, 3, IOV_MAX, IOV_MAX + 1};
	for (size_t i = 0; i <= IOV_MAX; i++)
		parts[i] = (struct iovec){bytes + 8 * i, i % 7};
#define EACH(value, array)                                                                                             \
	for (__typeof__ (&*(array))(value) = (array); (value) < (array) + sizeof(array) / sizeof *(array); (value)++)
	void *volatile null = NULL;
	EACH(fd, fds) {
		EACH(at, offsets) {
			EACH(n, lengths) { SAME(pread(*fd, bytes, *n, *at), SYS_pread64, *fd, bytes, *n, *at); }
			EACH(n, counts) { SAME(preadv(*fd, parts, *n, *at), SYS_preadv, *fd, parts, (long)*n, *at, 0L); }
			SAME(pread(*fd, null, 1, *at), SYS_pread64, *fd, null, 1L, *at);
			SAME(preadv2(*fd, parts, 3, *at, 1 << 30), SYS_preadv2, *fd, parts, 3L, *at, 0L, 1L << 30);
		}
		if (*fd != fds[4] && *fd != ends[0]) // their times move
			SAME(fstat(*fd, (struct stat *)bytes), SYS_fstat, *fd, bytes);
	}
	CHECK(lseek(fds[0], 0, SEEK_CUR) == 0);
	CHECK(preadv2(fds[0], &(struct iovec){bytes, 8}, 1, -1, 0) == 8 && lseek(fds[0], 0, SEEK_CUR) == 8);
	CHECK(lseek(fds[0], -8, SEEK_END) > 0 && read(fds[0], bytes, BLOCK) == 8 && read(fds[0], bytes, BLOCK) == 0);
	CHECK(lseek(fds[0], 0, SEEK_CUR) == NUMBERED_SIZE);
}

// Processes that share an offset must get each part of the file exactly once.
static void shared_offset(void) {
	enum { PART = 512, PARTS = NUMBERED_SIZE / PART, READERS = 3 };
	_Atomic char *seen = mmap(NULL, PARTS, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	int fd = open_known();
	pid_t readers[READERS];
	for (int i = 0; i < READERS; i++) {
		if ((readers[i] = fork()) != 0)
			continue;
		uint64_t part[PART / 8];
		for (ssize_t n; (n = read(fd, part, PART)) != 0;) {
			off_t offset = (uint32_t)part[0];
			CHECK(n == PART && is_numbered(part, PART, offset, 'a'));
			seen[offset / PART]++;
		}
		_exit(0);
	}
	for (int i = 0; i < READERS; i++)
		await_child(readers[i]);
	for (int i = 0; i < PARTS; i++)
		CHECK(seen[i] == 1);
	CHECK(lseek(fd, 0, SEEK_CUR) == NUMBERED_SIZE);
}

static int a, b;
static _Atomic int handled;

static void read_in_handler(int signal) {
	int error = errno;
	read_at_random(handled % 2 ? a : b, handled % 2 ? 'a' : 'b', 1);
	if (++handled % 16 == 0)
		close(open_known());
	if (signal == SIGALRM)
		set_alarm(1 + handled % 100, 0);
	errno = error;
}

static void signals(void) {
	a = open_file("a", O_RDONLY);
	b = open_file("b", O_RDONLY);
	on_signal(SIGALRM, read_in_handler);
	set_alarm(1, 0); // the first arrives while the library attaches
	while (handled < 1000) {
		read_at_random(a, 'a', 20);
		read_at_random(b, 'b', 1);
	}
	on_signal(SIGALRM, SIG_IGN);
}

static void *read_forever(void *fd) {
	for (;;)
		read_at_random(*(int *)fd, fd == &a ? 'a' : 'b', 100);
	return NULL;
}

static void forks(void) {
	a = open_known();
	b = open_file("b", O_RDONLY);
	pthread_t other;
	CHECK(pthread_create(&other, NULL, read_forever, &b) == 0);
	for (int i = 0; i < 20; i++) {
		pid_t child = i % 2 ? fork() : _Fork(); // the second runs no handlers
		if (child == 0) {
			read_at_random(a, 'a', 20);
			read_at_random(b, 'b', 20);
			_exit(0);
		}
		read_at_random(a, 'a', 20);
		await_child(child);
	}
	CHECK(pthread_cancel(other) == 0 && pthread_join(other, NULL) == 0);
}

// NOLINTBEGIN(clang-analyzer-*): the child does what real programs do, against the standard
static void vforks(void) {
	a = open_known();
	b = open_file("b", O_RDONLY);
	read_at_random(b, 'b', 50);
	pid_t child = vfork();
	if (child == 0) {
		bool right = reads_as(a, 0, 'a') && dup2(b, a) == a && reads_as(a, 0, 'b');
		closefrom(3);
		_exit(right && !reads_as(a, 0, 'a') ? 0 : 1);
	}
	await_child(child);
	read_at_random(a, 'a', 50);
	read_at_random(b, 'b', 50);
}
// NOLINTEND(clang-analyzer-*)

static char *guarded;
static volatile pid_t forked = -1;

static void fork_in_handler(int signal) {
	CHECK(signal == SIGSEGV && mprotect(guarded, BLOCK, PROT_READ | PROT_WRITE) == 0);
	forked = fork();
}

static void *miss_into_guarded(void *unused) {
	char *into = guarded - BLOCK / 2;
	off_t last = NUMBERED_SIZE - BLOCK;
	CHECK(pread(b, into, BLOCK, last) == BLOCK && forked >= 0 && is_numbered(into, BLOCK, last, 'b'));
	if (forked == 0)
		_exit(0);
	await_child(forked);
	return unused;
}

// The child returns from the handler into the middle of a miss.
static void fork_in_a_miss(void) {
	b = open_file("b", O_RDONLY);
	for (off_t i = 0; i < 4; i++)
		CHECK(reads_as(b, (i * 3 % 4 + 1) << 20, 'b'));
	size_t page = (size_t)getpagesize();
	guarded = (char *)mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) + page;
	CHECK(mprotect(guarded, page, PROT_NONE) == 0);
	on_signal(SIGSEGV, fork_in_handler);
	in_new_thread(miss_into_guarded, NULL);
}

static int count_descriptors(void) {
	int count = 0;
	DIR *listing = opendir("/proc/self/fd");
	while (readdir(listing))
		count++;
	closedir(listing);
	return count;
}

// A thread that only ever hits can be cancelled too, and none leaves anything behind.
static void cancellation(void) {
	int before = count_descriptors();
	a = open_known();
	b = open_file("b", O_RDONLY);
	for (unsigned i = 0; i < 100; i++) {
		pthread_t thread;
		void *result;
		CHECK(pthread_create(&thread, NULL, read_forever, i % 2 ? &a : &b) == 0);
		usleep(i * 5);
		CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
	}
	read_at_random(b, 'b', 50);
	CHECK(close(a) == 0 && close(b) == 0 && count_descriptors() == before);
}

// unseen makes a system call as a program with its own assembly would.
static long unseen(long number, long first, long second, long third) {
	long (*direct)(long, ...) = (long (*)(long, ...))dlsym(dlopen("libc.so.6", RTLD_LAZY), "syscall");
	return direct(number, first, second, third);
}

static void reused_numbers(void) {
	enum { WAYS = 12 };
	int other = open_file("b", O_RDONLY);
	CHECK(reads_as(other, 0, 'b'));
	for (int i = 0; i < 2 * WAYS; i++) {
		int fd = open_known();
		int copy = i < WAYS ? -1 : fcntl(fd, F_DUPFD, 0); // keeps the handle from being released
		CHECK(reads_as(fd, 0, 'a'));
		switch (i % WAYS) {
		case 0:
			close(fd);
			break;
		case 1:
			dup2(other, fd);
			break;
		case 2:
			dup3(other, fd, 0);
			break;
		case 3:
			close_range((unsigned)fd, (unsigned)fd, 0);
			break;
		case 4:
			closefrom(fd);
			break;
		case 5:
			fclose(fdopen(fd, "r"));
			break;
		case 6:
			CHECK(freopen("b", "r", fdopen(fd, "r")));
			break;
		case 7:
			syscall(SYS_close, fd);
			break;
		case 8:
			syscall(SYS_dup3, other, fd, 0);
			break;
		case 9:
			syscall(SYS_close_range, fd, fd, 0);
			break;
		case 10:
			unseen(SYS_close, fd, 0, 0);
			break;
		default:
			unseen(SYS_dup3, other, fd, 0);
		}
		if (fcntl(fd, F_GETFD) < 0) {
			CHECK(!reads_as(fd, 0, 'a') && errno == EBADF);
			CHECK(unseen(SYS_openat, AT_FDCWD, (long)"b", O_RDONLY) == fd);
		}
		CHECK(reads_as(fd, 0, 'b'));
		close(fd);
		close(copy);
	}
}

// own_descriptors expects the library's to start at a number.
static void own_descriptors(struct rlimit limit, int first_own) {
	enum { FILES = 40 };
	CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
	int before = count_descriptors(), first = open_file("b", O_RDONLY);
	for (int i = 1; i < FILES; i++) {
		read_at_random(first + i - 1, 'b', 6);
		CHECK(open_file("b", O_RDONLY) == first + i);
	}
	CHECK(count_descriptors() - before - FILES == (first_own > 0) && (!first_own || fcntl(first_own, F_GETFD) > 0));
	struct rlimit now;
	CHECK(getrlimit(RLIMIT_NOFILE, &now) == 0 && memcmp(&now, &limit, sizeof now) == 0);

	// The program takes the number, behind the library's back, for another file.
	int other = open_known();
	if (first_own > 0 && first_own < (int)limit.rlim_cur) {
		CHECK(unseen(SYS_dup3, other, first_own, 0) == first_own);
		read_at_random(first, 'b', 50);
		CHECK(reads_as(first_own, 0, 'a') && close(first_own) == 0);
	}

	// It closes all that it has not opened, and then counts how many it can have.
	int fresh = open_file("b", O_RDONLY), last = fresh;
	read_at_random(fresh, 'b', 50);
	for (int fd = fresh + 1; fd < (int)limit.rlim_cur; fd++)
		CHECK(close(fd) == -1 && errno == EBADF);
	read_at_random(fresh, 'b', 50);
	// Like PostgreSQL, it leaves a few for calls that the library does not see.
	while (last < (int)limit.rlim_cur - 3)
		CHECK((last % 2 ? dup(0) : socket(AF_UNIX, SOCK_STREAM, 0)) == last + 1), last++;
	read_at_random(fresh, 'b', 50);
	int ends[2];
	CHECK(pipe(ends) == 0 && dup(0) == -1 && errno == EMFILE);
	read_at_random(fresh, 'b', 50);
}

static void under_a_low_limit(void) { own_descriptors((struct rlimit){256, 512}, 256); }
static void under_a_fixed_limit(void) { own_descriptors((struct rlimit){256, 256}, 0); }
static void under_a_high_limit(void) { own_descriptors((struct rlimit){4096, 4096}, 3072); }

static void raised_limit(void) {
	CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 512}) == 0);
	int last = b = open_file("b", O_RDONLY);
	read_at_random(b, 'b', 50);
	CHECK(fcntl(64, F_GETFD) > 0 && setrlimit(RLIMIT_NOFILE, &(struct rlimit){128, 512}) == 0);
	read_at_random(b, 'b', 50);
	while (fcntl(0, F_DUPFD, 0) == last + 1)
		last++;
	CHECK(last == 127);
}

static int way;
static pthread_barrier_t barrier;

static int swap_files(void *unused) {
	CHECK(close(a) == 0 && open_file("b", O_RDONLY) == a && reads_as(a, 0, 'b'));
	return unused != NULL;
}

static void *swap_in_own_table(void *unused) {
	CHECK((way == 0   ? unshare(CLONE_FILES)
	       : way == 1 ? syscall(SYS_unshare, CLONE_FILES)
	                  : close_range(900, 901, CLOSE_RANGE_UNSHARE)) == 0);
	swap_files(NULL);
	pthread_barrier_wait(&barrier);
	pthread_barrier_wait(&barrier);
	CHECK(reads_as(a, 0, 'b'));
	return unused;
}

static void own_table(void) {
	static _Alignas(16) char stack[1 << 18];
	for (way = 0; way < 5; way++) {
		pid_t child = fork();
		if (child > 0) {
			await_child(child);
			continue;
		}
		a = open_known();
		pthread_t thread;
		if (way >= 3) { // a process that shares either the memory or the table
			await_child(clone(swap_files, stack + sizeof stack, SIGCHLD | (way == 3 ? CLONE_VM : CLONE_FILES), NULL));
			_exit(!reads_as(a, 0, way == 3 ? 'a' : 'b'));
		}
		CHECK(pthread_barrier_init(&barrier, NULL, 2) == 0 &&
		      pthread_create(&thread, NULL, swap_in_own_table, NULL) == 0);
		pthread_barrier_wait(&barrier);
		CHECK(reads_as(a, 0, 'a'));
		pthread_barrier_wait(&barrier);
		_exit(pthread_join(thread, NULL));
	}
}

int main(int count, char **arguments) {
	const struct {
		const char *name;
		void (*run)(void);
	} habits[] = {
	    {"odd arguments", odd_arguments},
	    {"shared offset", shared_offset},
	    {"signals", signals},
	    {"fork", forks},
	    {"vfork", vforks},
	    {"fork in a miss", fork_in_a_miss},
	    {"cancellation", cancellation},
	    {"reused numbers", reused_numbers},
	    {"low limit", under_a_low_limit},
	    {"fixed limit", under_a_fixed_limit},
	    {"high limit", under_a_high_limit},
	    {"raised limit", raised_limit},
	    {"own table", own_table},
	};
	closefrom(3);
	EACH(habit, habits) {
		if (count == 2 && strcmp(arguments[1], habit->name) == 0) {
			habit->run();
			return 0;
		}
	}
	failed("the habit is known", __FILE__, __LINE__);
}
