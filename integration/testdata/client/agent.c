// The agent makes calls for a Go test, which cannot load the library itself. It can
// pause in the middle of one. library_agent_test.go is the other end of the socket.
#include "check.h"

#include <dlfcn.h>
#include <sys/socket.h>

enum { SOCKET = 3, HALF = 2 << 20 }; // the buffer has two halves
enum { OPEN, ADOPT, CLOSE, SET_FLAGS, PREAD, READ, PWRITE, SYNC, FSTAT };
enum { NEVER, IN_COPY, BEFORE_SYSCALL, AFTER_SYSCALL, AFTER_MICROS };

static struct { int64_t call, fd, offset, length, form, new_thread, pause, pause_at; } request;

static struct reply { int64_t result, error, paused, length; } reply;

static char *second_half, *buffer;
static volatile sig_atomic_t has_paused;

ssize_t __read_chk(int fd, void *buffer, size_t length, size_t room);
ssize_t __pread_chk(int fd, void *buffer, size_t length, off_t offset, size_t room);
ssize_t __pread64_chk(int fd, void *buffer, size_t length, off_t offset, size_t room);

static void receive(void *into, size_t length) {
	if (length > 0 && recv(SOCKET, into, length, MSG_WAITALL) != (ssize_t)length)
		exit(0);
}

static int receive_descriptor(void) {
	char byte;
	union {
		struct cmsghdr header;
		char bytes[CMSG_SPACE(sizeof(int))];
	} control;
	struct msghdr message = {.msg_iov = &(struct iovec){&byte, 1},
	                         .msg_iovlen = 1,
	                         .msg_control = &control,
	                         .msg_controllen = sizeof control};
	CHECK(recvmsg(SOCKET, &message, 0) == 1 && message.msg_controllen > 0);
	int fd;
	memcpy(&fd, CMSG_DATA(&control.header), sizeof fd);
	return fd;
}

static void pause_once(int signal) {
	int error = errno;
	if (signal == SIGSEGV)
		CHECK(!has_paused && mprotect(second_half, HALF, PROT_READ | PROT_WRITE) == 0);
	if (!has_paused) {
		char byte;
		has_paused = true;
		CHECK(send(SOCKET, &(struct reply){.paused = 1}, sizeof reply, 0) == sizeof reply);
		receive(&byte, 1);
		if (byte) // as another thread might
			memset(buffer, byte, (size_t)request.length);
	}
	errno = error;
}

static void at_syscall(long number, bool done) {
	if (request.pause == (done ? AFTER_SYSCALL : BEFORE_SYSCALL) && number == request.pause_at)
		pause_once(0);
}

static long make_call(void) {
	int fd = (int)request.fd;
	size_t n = (size_t)request.length;
	off_t at = request.offset;
	size_t cut = n / 2 & -(size_t)512; // a log takes only whole sectors
	struct iovec parts[] = {{buffer, cut}, {buffer + cut, 0}, {buffer + cut, n - cut}};
#define FORM(call, form) ((call)*16 + (form))
	switch (FORM(request.call, request.form)) {
	case FORM(OPEN, 0):
		return open(buffer, (int)at);
	case FORM(ADOPT, 0):
		return receive_descriptor();
	case FORM(CLOSE, 0):
		return close(fd);
	case FORM(SET_FLAGS, 0):
		return fcntl(fd, F_SETFL, (int)at);
	case FORM(PREAD, 0):
		return pread(fd, buffer, n, at);
	case FORM(PREAD, 1):
		return pread64(fd, buffer, n, at);
	case FORM(PREAD, 2):
		return preadv(fd, parts, 3, at);
	case FORM(PREAD, 3):
		return preadv64(fd, parts, 3, at);
	case FORM(PREAD, 4):
		return preadv2(fd, parts, 3, at, 0);
	case FORM(PREAD, 5):
		return preadv64v2(fd, parts, 3, at, 0);
	case FORM(PREAD, 6):
		return __pread_chk(fd, buffer, n, at, n);
	case FORM(PREAD, 7):
		return __pread64_chk(fd, buffer, n, at, n);
	case FORM(READ, 0):
		return read(fd, buffer, n);
	case FORM(READ, 1):
		return readv(fd, parts, 3);
	case FORM(READ, 2):
		return __read_chk(fd, buffer, n, n);
	case FORM(PWRITE, 0):
		return pwrite(fd, buffer, n, at);
	case FORM(PWRITE, 1):
		return pwrite64(fd, buffer, n, at);
	case FORM(PWRITE, 2):
		return pwritev(fd, parts, 3, at);
	case FORM(PWRITE, 3):
		return pwritev64(fd, parts, 3, at);
	case FORM(SYNC, 0):
		return fdatasync(fd);
	case FORM(SYNC, 1):
		return fsync(fd);
	case FORM(FSTAT, 0):
		return fstat(fd, (struct stat *)buffer);
	case FORM(FSTAT, 1):
		return fstat64(fd, (struct stat64 *)buffer);
	default:
		failed("the call is known", __FILE__, __LINE__);
	}
}

static void *serve(void *unused) {
	enum { UNTOUCHED = 4242 };
	if (request.pause == IN_COPY) {
		CHECK(mprotect(second_half, HALF, PROT_NONE) == 0);
		reply.result = make_call();
		reply.error = errno;
		CHECK(mprotect(second_half, HALF, PROT_READ | PROT_WRITE) == 0);
		if (has_paused)
			return unused;
		// The call went to the kernel, which does not raise the signal. Make it properly.
	}
	if (request.pause == AFTER_MICROS)
		set_alarm(request.pause_at, 0);
	do {
		errno = UNTOUCHED;
		reply.result = make_call();
		reply.error = errno;
		CHECK(reply.result < 0 || errno == UNTOUCHED);
	} while (request.pause == AFTER_MICROS && !has_paused);
	return unused;
}

int main(void) {
	char *memory = mmap(NULL, 2UL * HALF, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	void (**hook)(long, bool) = dlsym(RTLD_DEFAULT, "around_syscall");
	CHECK(memory != MAP_FAILED && hook);
	second_half = memory + HALF;
	*hook = at_syscall;
	on_signal(SIGSEGV, pause_once);
	on_signal(SIGALRM, pause_once);
	for (;;) {
		receive(&request, sizeof request);
		CHECK(request.length <= HALF);
		has_paused = false;
		buffer = request.pause == IN_COPY ? second_half - request.length / 2 : memory;
		if (request.call == OPEN || request.call == PWRITE)
			receive(buffer, (size_t)request.length);
		if (request.new_thread && request.pause != AFTER_MICROS) // the alarm must meet the thread that calls
			in_new_thread(serve, NULL);
		else
			serve(NULL);
		request.pause = NEVER;
		bool has_read = request.call == PREAD || request.call == READ;
		reply.length = reply.result < 0        ? 0
		               : has_read              ? reply.result
		               : request.call == FSTAT ? (long)sizeof(struct stat)
		                                       : 0;
		struct iovec parts[] = {{&reply, sizeof reply}, {buffer, (size_t)reply.length}};
		CHECK(sendmsg(SOCKET, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, 0) ==
		      (long)sizeof reply + reply.length);
	}
}
