// Code generated from internal/shared/layout.go, which explains it. DO NOT EDIT.
// clang-format off
#pragma once

#include <stddef.h>
#include <stdint.h>

#define SHARED_VERSION 2
#define SHARED_OLDEST_VERSION 1
#define SHARED_DURABLE_WRITES_VERSION 2
#define SHARED_HUGE_PAGE 2097152
#define SHARED_MAX_FILES 262144
#define SHARED_MAX_HANDLES 262144
#define SHARED_MAX_PROCESSES 4096
#define SHARED_QUEUE_RECORDS 2048
#define SHARED_BUFFERS 64
#define SHARED_BUFFER_SIZE 65536
#define SHARED_MAX_READ 1048576
#define SHARED_ENTRY_SIZE 64

struct shared_bucket {
	_Atomic uint32_t version;
	_Atomic int32_t head;
};
_Static_assert(offsetof(struct shared_bucket, version) == 0, "layout");
_Static_assert(offsetof(struct shared_bucket, head) == 4, "layout");
_Static_assert(sizeof(struct shared_bucket) == 8, "layout");


struct shared_link {
	int64_t page;
	int32_t file;
	_Atomic int32_t next;
	_Atomic uint32_t published;
	_Atomic uint32_t packed;
};
_Static_assert(offsetof(struct shared_link, page) == 0, "layout");
_Static_assert(offsetof(struct shared_link, file) == 8, "layout");
_Static_assert(offsetof(struct shared_link, next) == 12, "layout");
_Static_assert(offsetof(struct shared_link, published) == 16, "layout");
_Static_assert(offsetof(struct shared_link, packed) == 20, "layout");
_Static_assert(sizeof(struct shared_link) == 24, "layout");

#define SHARED_ITEM_UNIT_BITS 6

struct shared_item {
	int32_t owner;
	int32_t rest;
	uint32_t sum;
	uint16_t length;
	uint16_t dictionary;
};
_Static_assert(offsetof(struct shared_item, owner) == 0, "layout");
_Static_assert(offsetof(struct shared_item, rest) == 4, "layout");
_Static_assert(offsetof(struct shared_item, sum) == 8, "layout");
_Static_assert(offsetof(struct shared_item, length) == 12, "layout");
_Static_assert(offsetof(struct shared_item, dictionary) == 14, "layout");
_Static_assert(sizeof(struct shared_item) == 16, "layout");

#define SHARED_DICTIONARIES 8
#define SHARED_DICTIONARY_SIZE 131072

struct shared_dictionary {
	_Atomic uint32_t generation;
	uint32_t length;
	uint8_t bytes[131072];
};
_Static_assert(offsetof(struct shared_dictionary, generation) == 0, "layout");
_Static_assert(offsetof(struct shared_dictionary, length) == 4, "layout");
_Static_assert(offsetof(struct shared_dictionary, bytes) == 8, "layout");
_Static_assert(sizeof(struct shared_dictionary) == 131080, "layout");

#define SHARED_WAKE_BIT 2147483648
#define SHARED_HASH_FILE 14029467366897019727U
#define SHARED_HASH_PAGE 11400714819323198485U

struct shared_file {
	_Atomic uint64_t state;
	_Atomic int64_t size;
	_Atomic uint32_t on_disk;
	uint32_t unused3;
};
_Static_assert(offsetof(struct shared_file, state) == 0, "layout");
_Static_assert(offsetof(struct shared_file, size) == 8, "layout");
_Static_assert(offsetof(struct shared_file, on_disk) == 16, "layout");
_Static_assert(offsetof(struct shared_file, unused3) == 20, "layout");
_Static_assert(sizeof(struct shared_file) == 24, "layout");

#define SHARED_STATE_HITS 1
#define SHARED_STATE_MISSES 2
#define SHARED_STATE_DISK 4
#define SHARED_STATE_LOG 8
#define SHARED_STATE_BITS 4

struct shared_disk_entry {
	uint32_t page;
	uint32_t sum;
	uint32_t tag;
	uint32_t next;
};
_Static_assert(offsetof(struct shared_disk_entry, page) == 0, "layout");
_Static_assert(offsetof(struct shared_disk_entry, sum) == 4, "layout");
_Static_assert(offsetof(struct shared_disk_entry, tag) == 8, "layout");
_Static_assert(offsetof(struct shared_disk_entry, next) == 12, "layout");
_Static_assert(sizeof(struct shared_disk_entry) == 16, "layout");

#define SHARED_DISK_STAGED 8
#define SHARED_DISK_FILE_SHIFT 8
#define SHARED_DISK_GROUP_BITS 6

struct shared_handle {
	_Atomic uint32_t token;
	_Atomic int32_t file;
};
_Static_assert(offsetof(struct shared_handle, token) == 0, "layout");
_Static_assert(offsetof(struct shared_handle, file) == 4, "layout");
_Static_assert(sizeof(struct shared_handle) == 8, "layout");


struct shared_control {
	_Atomic uint32_t alive;
	_Atomic uint32_t bucket_bits;
	_Atomic int32_t slots;
	uint32_t page_shift;
	uint32_t keep_all;
	uint32_t unused5;
	uint64_t buckets_limit;
	uint64_t entries_limit;
	uint64_t frames_limit;
	uint32_t disk_slots;
	uint32_t disk_buckets;
	_Atomic uint32_t disk_healthy;
	uint32_t unused12;
	_Atomic uint32_t asleep;
	uint8_t unused14[60];
	struct shared_file files[262144];
	struct shared_handle handles[262144];
	struct shared_dictionary dictionaries[8];
};
_Static_assert(offsetof(struct shared_control, alive) == 0, "layout");
_Static_assert(offsetof(struct shared_control, bucket_bits) == 4, "layout");
_Static_assert(offsetof(struct shared_control, slots) == 8, "layout");
_Static_assert(offsetof(struct shared_control, page_shift) == 12, "layout");
_Static_assert(offsetof(struct shared_control, keep_all) == 16, "layout");
_Static_assert(offsetof(struct shared_control, unused5) == 20, "layout");
_Static_assert(offsetof(struct shared_control, buckets_limit) == 24, "layout");
_Static_assert(offsetof(struct shared_control, entries_limit) == 32, "layout");
_Static_assert(offsetof(struct shared_control, frames_limit) == 40, "layout");
_Static_assert(offsetof(struct shared_control, disk_slots) == 48, "layout");
_Static_assert(offsetof(struct shared_control, disk_buckets) == 52, "layout");
_Static_assert(offsetof(struct shared_control, disk_healthy) == 56, "layout");
_Static_assert(offsetof(struct shared_control, unused12) == 60, "layout");
_Static_assert(offsetof(struct shared_control, asleep) == 64, "layout");
_Static_assert(offsetof(struct shared_control, unused14) == 68, "layout");
_Static_assert(offsetof(struct shared_control, files) == 128, "layout");
_Static_assert(offsetof(struct shared_control, handles) == 6291584, "layout");
_Static_assert(offsetof(struct shared_control, dictionaries) == 8388736, "layout");
_Static_assert(sizeof(struct shared_control) == 9437376, "layout");

#define SHARED_ALIVE_MASK 1073741823

struct shared_wakeup {
	_Atomic uint32_t called;
	_Atomic uint32_t disk_used;
	uint8_t unused2[56];
	_Atomic uint64_t pending[64];
};
_Static_assert(offsetof(struct shared_wakeup, called) == 0, "layout");
_Static_assert(offsetof(struct shared_wakeup, disk_used) == 4, "layout");
_Static_assert(offsetof(struct shared_wakeup, unused2) == 8, "layout");
_Static_assert(offsetof(struct shared_wakeup, pending) == 64, "layout");
_Static_assert(sizeof(struct shared_wakeup) == 576, "layout");

#define SHARED_KIND_HIT 1
#define SHARED_KIND_MISS 2
#define SHARED_KIND_DISK 3
#define SHARED_KIND_WASTED 4
#define SHARED_KIND_WRITE 5
#define SHARED_KIND_SYNC 6
#define SHARED_KIND_WILL_NEED 7

struct shared_record {
	_Atomic uint32_t sequence;
	uint32_t handle;
	int64_t offset;
	uint32_t length;
	uint32_t thread;
	uint32_t micros;
	uint16_t kind;
	uint16_t buffer;
};
_Static_assert(offsetof(struct shared_record, sequence) == 0, "layout");
_Static_assert(offsetof(struct shared_record, handle) == 4, "layout");
_Static_assert(offsetof(struct shared_record, offset) == 8, "layout");
_Static_assert(offsetof(struct shared_record, length) == 16, "layout");
_Static_assert(offsetof(struct shared_record, thread) == 20, "layout");
_Static_assert(offsetof(struct shared_record, micros) == 24, "layout");
_Static_assert(offsetof(struct shared_record, kind) == 28, "layout");
_Static_assert(offsetof(struct shared_record, buffer) == 30, "layout");
_Static_assert(sizeof(struct shared_record) == 32, "layout");


struct shared_seal {
	_Atomic uint32_t full;
	uint32_t unused1;
	uint64_t stamp;
	uint64_t sum;
};
_Static_assert(offsetof(struct shared_seal, full) == 0, "layout");
_Static_assert(offsetof(struct shared_seal, unused1) == 4, "layout");
_Static_assert(offsetof(struct shared_seal, stamp) == 8, "layout");
_Static_assert(offsetof(struct shared_seal, sum) == 16, "layout");
_Static_assert(sizeof(struct shared_seal) == 24, "layout");


struct shared_queue {
	_Atomic uint32_t tail;
	uint8_t unused1[60];
	_Atomic uint32_t dropped;
	_Atomic uint32_t dropped_write;
	uint8_t unused4[56];
	struct shared_seal seals[64];
	uint8_t unused6[2432];
	struct shared_record records[2048];
	uint8_t pages[64][65536];
};
_Static_assert(offsetof(struct shared_queue, tail) == 0, "layout");
_Static_assert(offsetof(struct shared_queue, unused1) == 4, "layout");
_Static_assert(offsetof(struct shared_queue, dropped) == 64, "layout");
_Static_assert(offsetof(struct shared_queue, dropped_write) == 68, "layout");
_Static_assert(offsetof(struct shared_queue, unused4) == 72, "layout");
_Static_assert(offsetof(struct shared_queue, seals) == 128, "layout");
_Static_assert(offsetof(struct shared_queue, unused6) == 1664, "layout");
_Static_assert(offsetof(struct shared_queue, records) == 4096, "layout");
_Static_assert(offsetof(struct shared_queue, pages) == 69632, "layout");
_Static_assert(sizeof(struct shared_queue) == 4263936, "layout");

#define SHARED_HELLO_COMMAND 3229670145

struct shared_hello {
	uint32_t version;
	uint32_t trouble;
	uint64_t mount;
	uint64_t secret;
	uint32_t handle;
	uint32_t token;
	uint32_t access;
	uint32_t thread;
	uint8_t unused8[88];
};
_Static_assert(offsetof(struct shared_hello, version) == 0, "layout");
_Static_assert(offsetof(struct shared_hello, trouble) == 4, "layout");
_Static_assert(offsetof(struct shared_hello, mount) == 8, "layout");
_Static_assert(offsetof(struct shared_hello, secret) == 16, "layout");
_Static_assert(offsetof(struct shared_hello, handle) == 24, "layout");
_Static_assert(offsetof(struct shared_hello, token) == 28, "layout");
_Static_assert(offsetof(struct shared_hello, access) == 32, "layout");
_Static_assert(offsetof(struct shared_hello, thread) == 36, "layout");
_Static_assert(offsetof(struct shared_hello, unused8) == 40, "layout");
_Static_assert(sizeof(struct shared_hello) == 128, "layout");

#define SHARED_ACCESS_READ 1
#define SHARED_ACCESS_WRITE 2
#define SHARED_SOCKET_PREFIX "dbcachefs/"
#define SHARED_SOCKET_PARENT "/run/"
#define SHARED_WANT_MEMORY 1
#define SHARED_WANT_READER 2
#define SHARED_WANT_DISK 3
#define SHARED_WANT_WRITER 4
#define SHARED_REGION_CONTROL 0
#define SHARED_REGION_BUCKETS 1
#define SHARED_REGION_ENTRIES 2
#define SHARED_REGION_FRAMES 3
#define SHARED_REGION_DISK_INDEX 4
#define SHARED_REGION_WAKEUP 5
#define SHARED_REGION_QUEUE 6
#define SHARED_REGIONS 7

struct shared_request {
	uint64_t secret;
	uint32_t handle;
	uint32_t want;
};
_Static_assert(offsetof(struct shared_request, secret) == 0, "layout");
_Static_assert(offsetof(struct shared_request, handle) == 8, "layout");
_Static_assert(offsetof(struct shared_request, want) == 12, "layout");
_Static_assert(sizeof(struct shared_request) == 16, "layout");


struct shared_reply {
	uint32_t process;
	uint32_t alignment;
};
_Static_assert(offsetof(struct shared_reply, process) == 0, "layout");
_Static_assert(offsetof(struct shared_reply, alignment) == 4, "layout");
_Static_assert(sizeof(struct shared_reply) == 8, "layout");

