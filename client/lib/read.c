// Serving a read: from the frames if all of its pages are there, plain or
// compressed, and from the disk cache or the volume if none is. Anything else is the daemon's.
#include "client.h"

#include <limits.h>
#include <time.h>

// One read, cut to the end of the file.
struct read {
	struct handle handle;
	const struct iovec *parts;
	int64_t offset, length, size;
	int64_t first, end; // pages
	uint64_t state;
	uint32_t bits, shift;
	bool in_run;
};

void deliver(struct cursor *to, const uint8_t *from, size_t length) {
	while (length > 0) {
		size_t room = to->part->iov_len - to->used, step = room < length ? room : length;
		if (step > 0)
			memcpy((uint8_t *)to->part->iov_base + to->used, from, step);
		from += step;
		length -= step;
		to->used += step;
		if (step == room)
			*to = (struct cursor){to->part + 1, 0};
	}
}

// Only the kernel can tell a bad address from a good one, but these are never good.
static bool plausible(const void *address) { return (uintptr_t)address >= 65536 && (uintptr_t)address < 1ULL << 56; }

size_t total_length(const struct iovec *parts, int count) {
	size_t total = 0;
	if (count > IOV_MAX || !plausible(parts))
		return 0;
	for (int i = 0; i < count; i++) {
		if (parts[i].iov_len > SHARED_MAX_READ || (parts[i].iov_len > 0 && !plausible(parts[i].iov_base)))
			return 0;
		total += parts[i].iov_len;
	}
	return total > SHARED_MAX_READ ? 0 : total;
}

static const struct shared_bucket *bucket_of(const struct read *r, int64_t page) {
	uint64_t hash = ((uint64_t)page + (uint64_t)r->handle.file * SHARED_HASH_FILE) * SHARED_HASH_PAGE;
	return &r->handle.mount->buckets[hash >> (64 - r->bits)];
}

bool version_stands(const struct sighting *s) {
	atomic_thread_fence(memory_order_acquire);
	return s->bucket->version == s->version;
}

static struct sighting look_up(const struct read *r, int64_t page) {
	// A chain has two links on average. One that changes under us may have no end.
	enum { LONGEST_CHAIN = 64 };
	const struct mount *m = r->handle.mount;
	struct sighting s = {.bucket = bucket_of(r, page)};
	s.version = s.bucket->version;
	int32_t slot = s.bucket->head;
	for (int i = 0; i < LONGEST_CHAIN && slot > 0 && slot < m->control->slots; i++) {
		const volatile struct shared_link *link = (const void *)(m->entries + (size_t)slot * SHARED_ENTRY_SIZE);
		if (link->page == page && link->file == r->handle.file) {
			s.published = link->published;
			s.packed = link->packed;
			break;
		}
		slot = link->next;
	}
	s.absent = slot == 0;
	return s;
}

// unchanged is the last check of a read, for all that is not a single page's.
static bool unchanged(const struct read *r) {
	atomic_thread_fence(memory_order_acquire);
	return file_of(&r->handle)->state == r->state && r->handle.mount->control->bucket_bits == r->bits &&
	       still_open(&r->handle);
}

static const uint8_t *frame_of(const struct read *r, const struct sighting *s) {
	return r->handle.mount->frames + ((size_t)(s->published & ~SHARED_WAKE_BIT) << r->shift);
}

static int64_t microseconds(void) {
	struct timespec now = {0};
	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

// A few compressed pages are left to the daemon, which then keeps a plain copy for a
// while. So a page that is read all the time soon has one. The pages of a run are not.
static bool may_restore(bool in_run) {
	enum { DAEMON_EVERY = 32 };
	static THREAD_LOCAL uint32_t draw;
	draw = draw * 1664525 + 1013904223;
	return in_run || draw >= UINT32_MAX / DAEMON_EVERY;
}

static bool from_page(const struct read *r, const struct sighting *s, struct part_of_page wanted, struct call *call) {
	if (s->published != 0) {
		call->urgent |= (s->published & SHARED_WAKE_BIT) != 0;
		deliver(wanted.to, frame_of(r, s) + wanted.start, wanted.length);
		return true;
	}
	int64_t began = microseconds();
	bool restored = may_restore(r->in_run) && restore_page(r->handle.mount, s, wanted);
	int64_t took = microseconds() - began;
	call->micros += took > 0 ? (uint32_t)took : 1;
	return restored;
}

static bool is_readable(const struct sighting *s) { return s->published != 0 || s->packed != 0; }

static ssize_t from_frames(const struct read *r, struct sighting s) {
	const struct mount *m = r->handle.mount;
	struct cursor to = {r->parts, 0};
	struct call call = {.kind = SHARED_KIND_HIT, .offset = r->offset, .length = (uint32_t)r->length};
	for (int64_t page = r->first, at = r->offset; page < r->end; page++) {
		// Looking ahead lets the waits for memory overlap, and spares a copy in vain.
		struct sighting next = page + 1 < r->end ? look_up(r, page + 1) : s;
		if (!is_readable(&next) || !is_readable(&s) || !version_stands(&s)) // so that no made-up frame is touched
			return DECLINED;
		int64_t stop = page + 1 < r->end ? (page + 1) << r->shift : r->offset + r->length;
		__builtin_prefetch(frame_of(r, &next));
		struct part_of_page wanted = {&to, (size_t)(at - (page << r->shift)), (size_t)(stop - at)};
		if (!from_page(r, &s, wanted, &call) || !version_stands(&s))
			return DECLINED;
		at = stop;
		s = next;
	}
	if (!unchanged(r))
		return DECLINED;
	if (report(&r->handle, call))
		return r->length;
	if (m->control->keep_all)
		return DECLINED;
	m->queue->dropped += (uint32_t)(r->end - r->first);
	return r->length;
}

// stamp_of_absence is 0 unless none of the pages is in the table.
static uint64_t stamp_of_absence(const struct read *r) {
	uint64_t stamp = mix(r->state, r->bits);
	for (int64_t page = r->first; page < r->end; page++) {
		struct sighting s = look_up(r, page);
		if (!s.absent || !version_stands(&s))
			return 0;
		stamp = mix(stamp, s.version);
	}
	return stamp;
}

static ssize_t read_into_buffer(const struct read *r, int fd, const struct bounce *into, int buffer, uint64_t stamp) {
	uint8_t *pages = into->bytes;
	int64_t start = r->first << r->shift, whole = (r->end - r->first) << r->shift;
	int64_t began = microseconds();
	bool from_disk = r->state & SHARED_STATE_DISK;
	long got = from_disk ? whole * read_disk(&r->handle, fd, pages, r->first, r->end)
	                     : RAW(SYS_pread64, fd, pages, whole, start);
	if (got <= 0)
		return DECLINED;
	struct call call = {
	    .kind = SHARED_KIND_WASTED,
	    .buffer = (uint16_t)buffer,
	    .offset = r->offset,
	    .length = (uint32_t)r->length,
	    .micros = (uint32_t)(microseconds() - began),
	};
	bool complete = got == whole || (start + got == r->size && file_of(&r->handle)->size == r->size);
	if (!complete || stamp_of_absence(r) != stamp || !unchanged(r)) {
		if (!from_disk)
			report(&r->handle, call);
		return DECLINED;
	}
	memset(pages + got, 0, (size_t)(whole - got));
	call.kind = from_disk ? SHARED_KIND_DISK : SHARED_KIND_MISS;
	hand_over(&r->handle, call, stamp, into);
	deliver(&(struct cursor){r->parts, 0}, pages + (r->offset - start), (size_t)r->length);
	return is_intact(into) ? r->length : DECLINED;
}

static ssize_t from_device(const struct read *r) {
	struct mount *m = r->handle.mount;
	bool from_disk = r->state & SHARED_STATE_DISK && disk_has(&r->handle, r->first);
	if (!(from_disk || r->state & SHARED_STATE_MISSES) || (r->end - r->first) << r->shift > SHARED_BUFFER_SIZE ||
	    !queue_has_room(m))
		return DECLINED;
	struct backing *b = borrow_backing(&r->handle, from_disk ? SHARED_WANT_DISK : SHARED_WANT_READER);
	if (!b)
		return DECLINED;
	uint64_t stamp = stamp_of_absence(r);
	int buffer = stamp == 0 ? DECLINED : claim_buffer(m);
	ssize_t result = DECLINED;
	struct bounce into;
	if (buffer != DECLINED && claim_bounce(&into, (size_t)(r->end - r->first) << r->shift)) {
		result = read_into_buffer(r, b->fd, &into, buffer, stamp);
		release_bounce(&into);
	}
	if (buffer != DECLINED)
		release_buffer(m, buffer);
	return_backing(b);
	return result;
}

// continues_run notes a read, and reports whether the thread has made a few in a row
// near it. A scanner that served its own misses would outrun the daemon's read-ahead.
static bool continues_run(const struct read *r) {
	enum { RUNS = 8, STEPS = 2, REACH = 32 }; // the reach is in requests, as the daemon's is
	static THREAD_LOCAL struct {
		int64_t page;
		int32_t file, steps;
	} runs[RUNS];
	static THREAD_LOCAL unsigned oldest;
	int64_t reach = REACH * (r->end - r->first);
	for (int i = 0; i < RUNS; i++) {
		if (runs[i].file == r->handle.file && r->first - runs[i].page <= reach && runs[i].page - r->first <= reach) {
			runs[i].page = r->first;
			runs[i].steps += runs[i].steps < STEPS;
			return runs[i].steps == STEPS;
		}
	}
	unsigned i = oldest++ % RUNS;
	runs[i].page = r->first;
	runs[i].file = r->handle.file;
	runs[i].steps = 0;
	return false;
}

// begin returns false unless the file may be read here. It cuts the length to the
// file's end, which may leave nothing.
static bool begin(struct read *r) {
	const struct shared_control *control = r->handle.mount->control;
	r->state = file_of(&r->handle)->state;
	r->size = file_of(&r->handle)->size;
	r->bits = control->bucket_bits;
	r->shift = control->page_shift;
	if (!(r->state & SHARED_STATE_HITS) || r->bits == 0 || r->offset < 0 || r->offset > INT64_MAX / 2)
		return false;
	if (r->length > r->size - r->offset)
		r->length = r->size - r->offset;
	r->first = r->offset >> r->shift;
	r->end = ((r->offset + r->length - 1) >> r->shift) + 1;
	return true;
}

// The kernel would read the pages into its own cache, where no read looks for them.
// While it has any, a mapping might change them, and the file could not be served.
bool serve_will_need(const struct handle *h, off_t offset, off_t length) {
	if (!(h->access & SHARED_ACCESS_READ) || offset < 0 || length < 0)
		return false;
	struct read r = {.handle = *h, .offset = offset};
	r.length = length == 0 || length > SHARED_MAX_READ ? SHARED_MAX_READ : length;
	if (!begin(&r) || r.length <= 0)
		return true;
	while (r.first < r.end && !look_up(&r, r.first).absent)
		r.first++;
	struct call call = {.kind = SHARED_KIND_WILL_NEED, .offset = offset, .length = (uint32_t)r.length, .urgent = true};
	if (r.first < r.end)
		report(h, call);
	return true;
}

ssize_t serve_pread(const struct handle *h, const struct iovec *parts, int count, off_t offset) {
	struct read r = {.handle = *h, .parts = parts, .offset = offset, .length = (int64_t)total_length(parts, count)};
	if (!(h->access & SHARED_ACCESS_READ) || r.length == 0 || !begin(&r))
		return DECLINED;
	if (r.length <= 0)
		return unchanged(&r) ? 0 : DECLINED;

	__builtin_prefetch(bucket_of(&r, r.first));
	__builtin_prefetch(bucket_of(&r, r.end - 1));
	r.in_run = continues_run(&r);
	struct sighting s = look_up(&r, r.first);
	if (!s.absent)
		return from_frames(&r, s);
	return r.in_run ? DECLINED : from_device(&r);
}
