// What the test programs share. They do not link the library: the tests preload it.
#pragma once

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : failed(#condition, __FILE__, __LINE__))

_Noreturn static inline void failed(const char *condition, const char *file, int line) {
	fprintf(stderr, "%s:%d: not true: %s (errno %d)\n", file, line, condition, errno);
	_exit(1);
}

static inline void on_signal(int number, void (*handler)(int)) {
	CHECK(sigaction(number, &(struct sigaction){.sa_handler = handler, .sa_flags = SA_RESTART}, NULL) == 0);
}

static inline void set_alarm(long first_micros, long later_micros) {
	CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, later_micros}, {0, first_micros}}, NULL) == 0);
}

// The library remembers each thread's reads, so a new thread's are never part of a run.
static inline void in_new_thread(void *(*function)(void *), void *argument) {
	pthread_t thread;
	CHECK(pthread_create(&thread, NULL, function, argument) == 0 && pthread_join(thread, NULL) == 0);
}

// A numbered file has this size, and each of its words holds its offset plus the file's tag.
enum { NUMBERED_SIZE = 8 << 20, BLOCK = 4096 };

static inline bool is_numbered(const void *bytes, size_t length, off_t offset, char tag) {
	for (size_t at = 0; at < length; at += sizeof(uint64_t)) {
		uint64_t word;
		memcpy(&word, (const char *)bytes + at, sizeof word);
		if (word != ((uint64_t)tag << 56) + (uint64_t)offset + at)
			return false;
	}
	return true;
}

static inline bool reads_as(int fd, off_t offset, char tag) {
	char block[BLOCK];
	return pread(fd, block, BLOCK, offset) == BLOCK && is_numbered(block, BLOCK, offset, tag);
}

static inline off_t random_block(unsigned *seed) { return (off_t)(rand_r(seed) % (NUMBERED_SIZE / BLOCK)) * BLOCK; }
