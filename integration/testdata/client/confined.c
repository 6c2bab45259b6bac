// Usage: confined NAME. Limits or measures itself as some programs do, in a directory
// with the numbered files a and b. Only a is cached.
#include "check.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/resource.h>

static int a, b;
static char **arguments;

static void read_both(int reads) {
	static _Atomic unsigned seeds;
	for (unsigned seed = seeds++; reads > 0; reads--)
		CHECK(reads_as(a, random_block(&seed), 'a') && reads_as(b, random_block(&seed), 'b'));
}

static void open_both(void) { CHECK((a = open("a", O_RDWR)) >= 0 && (b = open("b", O_RDWR)) >= 0); }

static void *read_forever(void *unused) {
	for (;;)
		read_both(10);
	return unused;
}

#define NUMBER BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0)
#define ON(call, action) BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_##call, 0, 1), BPF_STMT(BPF_RET, SECCOMP_RET_##action)
#define OTHERWISE(action) BPF_STMT(BPF_RET, SECCOMP_RET_##action)
#define FILTER(rules) (&(struct sock_fprog){sizeof(rules) / sizeof *(rules), rules})

static struct sock_filter only_reads[] = {
    NUMBER,           ON(pread64, ALLOW),    ON(openat, ALLOW),      ON(close, ALLOW),
    ON(write, ALLOW), ON(exit_group, ALLOW), OTHERWISE(KILL_PROCESS)};

static void filter_first(void) {
	CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, FILTER(only_reads)) == 0);
	open_both();
	read_both(50);
	CHECK(close(a) == 0 && close(b) == 0);
}

// The filter also meets threads that are in the middle of a read.
static void filter_later(void) {
	open_both();
	pthread_t thread;
	for (int i = 0; i < 3; i++)
		CHECK(pthread_create(&thread, NULL, read_forever, NULL) == 0);
	read_both(200);
	CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, FILTER(only_reads)) == 0);
	read_both(200);
}

static void read_plainly(void) {
	open_both();
	read_both(50);
}

static void execute_with(struct sock_fprog *filter) {
	CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, filter) == 0);
	CHECK(execl(arguments[0], arguments[0], "read", NULL) == 0);
}

static void inherit_filter(void) {
	struct sock_filter rules[] = {NUMBER,
	                              ON(getpid, KILL_PROCESS),
	                              ON(statx, KILL_PROCESS),
	                              ON(ioctl, KILL_PROCESS),
	                              ON(prctl, KILL_PROCESS),
	                              ON(clone, KILL_PROCESS),
	                              ON(socket, KILL_PROCESS),
	                              OTHERWISE(ALLOW)};
	execute_with(FILTER(rules));
}

static void inherit_mild_filter(void) {
	struct sock_filter rules[] = {NUMBER, ON(reboot, KILL_PROCESS), OTHERWISE(ALLOW)};
	execute_with(FILTER(rules));
}

// libseccomp asks what the kernel can do with calls that fail.
static void ask_for_filters(void) {
	CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, NULL) == -1 && errno == EFAULT);
	read_plainly();
}

static long status_kib(const char *key) {
	char line[256];
	long kib = -1;
	FILE *status = fopen("/proc/self/status", "r");
	while (fgets(line, sizeof line, status))
		if (strncmp(line, key, strlen(key)) == 0)
			kib = atol(line + strlen(key));
	fclose(status);
	return kib;
}

// The limit would not let it lock the cache's address space.
static void lock_memory(void) {
	enum { LIMIT_KIB = 8 << 10 };
	CHECK(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){LIMIT_KIB << 10, LIMIT_KIB << 10}) == 0);
	read_plainly();
	CHECK(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
	long locked = status_kib("VmLck:");
	read_both(500);
	CHECK(status_kib("VmSize:") > 4 * LIMIT_KIB && status_kib("VmLck:") - locked < 512);
}

static void limit_address_space(void) {
	enum { LIMIT = 512 << 20 };
	read_plainly();
	CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){LIMIT, LIMIT}) == 0);
	read_both(50);
	CHECK(mmap(NULL, LIMIT - (32 << 20), PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
}

static void *miss_often(void *unused) {
	read_both(30);
	return unused;
}

// It prints the KiB for which strict overcommit charges it.
static void print_charge(void) {
	enum { THREADS = 48 };
	pthread_t threads[THREADS];
	pthread_attr_t small;
	CHECK(pthread_attr_init(&small) == 0 && pthread_attr_setstacksize(&small, 128 << 10) == 0);
	read_plainly();
	CHECK(dup2(a, 1000) == 1000 && reads_as(1000, 0, 'a'));
	for (int i = 0; i < THREADS; i++)
		CHECK(pthread_create(&threads[i], &small, miss_often, NULL) == 0);
	for (int i = 0; i < THREADS; i++)
		CHECK(pthread_join(threads[i], NULL) == 0);
	dprintf(1, "%ld", status_kib("VmData:"));
}

static void advise(void) {
	open_both();
	for (unsigned seed = 0, i = 0; i < 300; i++) {
		off_t at = random_block(&seed);
		CHECK((i % 3 == 0   ? posix_fadvise(a, at, BLOCK, POSIX_FADV_WILLNEED)
		       : i % 3 == 1 ? readahead(a, at, BLOCK)
		                    : syscall(SYS_fadvise64, a, at, 0L, POSIX_FADV_WILLNEED)) == 0);
		CHECK(reads_as(a, random_block(&seed), 'a'));
	}
	CHECK(posix_fadvise(a, 0, -1, POSIX_FADV_WILLNEED) == EINVAL &&
	      posix_fadvise(b, 1 << 20, 4 * BLOCK, POSIX_FADV_WILLNEED) == 0);
}

int main(int count, char **given) {
	const struct {
		const char *name;
		void (*run)(void);
	} ways[] = {
	    {"read", read_plainly},
	    {"filter first", filter_first},
	    {"filter later", filter_later},
	    {"inherit a filter", inherit_filter},
	    {"inherit a mild filter", inherit_mild_filter},
	    {"ask for filters", ask_for_filters},
	    {"lock memory", lock_memory},
	    {"limit address space", limit_address_space},
	    {"print charge", print_charge},
	    {"advise", advise},
	};
	arguments = given;
	CHECK(count == 2 && (strcmp(given[1], "read") == 0 || prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) == 0));
	for (size_t i = 0; i < sizeof ways / sizeof *ways; i++) {
		if (strcmp(given[1], ways[i].name) == 0) {
			ways[i].run();
			_exit(0);
		}
	}
	failed("the way is known", __FILE__, __LINE__);
}
