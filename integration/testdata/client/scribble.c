// Usage: scribble SEED READS SCRIBBLES. Reads and verifies the numbered files a and b,
// and after each read damages the shared memory that a client can write so many times.
#include "check.h"

#include "../../../client/lib/layout.h"

static unsigned seed;

static void *writable_region(const char *name) {
	char line[512];
	void *start = NULL;
	FILE *maps = fopen("/proc/self/maps", "r");
	while (fgets(line, sizeof line, maps))
		if (strstr(line, name) && strstr(line, " rw-s "))
			CHECK(sscanf(line, "%p", &start) == 1);
	fclose(maps);
	CHECK(start);
	return start;
}

static uint32_t below(uint32_t limit) { return (uint32_t)rand_r(&seed) % limit; }

// any_value prefers those that pass some check, or lie at the edge of one.
static uint64_t any_value(void) {
	uint64_t power = 1ULL << below(64), wide = (uint64_t)rand_r(&seed) << 33 ^ (uint64_t)rand_r(&seed);
	const uint64_t values[] = {below(4), below(70), (uint64_t)random_block(&seed), BLOCK, power, power - 1,
	                           -power,   wide};
	return values[below(sizeof values / sizeof *values)];
}

static void damage(void *region, size_t size) {
	uint64_t value = any_value();
	size_t width = 1U << below(4);
	memcpy((char *)region + below((uint32_t)(size / width)) * width, &value, width);
}

// forge changes an earlier record, and puts it where the daemon looks next. Noise alone
// would seldom get past the sequence number.
static void forge(struct shared_queue *q, uint32_t place) {
	struct shared_record *r = &q->records[place % SHARED_QUEUE_RECORDS];
	const struct shared_record *earlier = &q->records[(place - 1 - below(8)) % SHARED_QUEUE_RECORDS];
	r->handle = below(4) ? earlier->handle : (uint32_t)any_value();
	r->offset = below(2) ? earlier->offset : (int64_t)any_value();
	r->length = below(2) ? BLOCK : (uint32_t)any_value();
	r->kind = (uint16_t)(below(2) ? SHARED_KIND_MISS : below(8));
	r->buffer = (uint16_t)(below(2) ? below(4) : any_value());
	r->thread = (uint32_t)any_value();
	r->micros = (uint32_t)any_value();
	r->sequence = place + 1;
}

// Each process does one kind of damage, since most kinds soon stop its queue.
static void scribble(unsigned kind, struct shared_queue *q, struct shared_wakeup *w) {
	switch (kind % 6) {
	case 0: // pages that wait for the daemon
		for (int i = 0; i < SHARED_BUFFERS; i++)
			if (q->seals[i].full)
				damage(q->pages[i], BLOCK);
		break;
	case 1: // records that wait for it
		damage(&q->records[(q->tail + below(8)) % SHARED_QUEUE_RECORDS].offset, sizeof *q->records - 8);
		break;
	case 2:
		damage(q->seals, 16 * sizeof *q->seals);
		break;
	case 3:
		for (uint32_t tail = q->tail, i = 0; i < 16; i++)
			forge(q, tail + i);
		memset(w->pending, 0xff, sizeof w->pending);
		break;
	case 4:
		damage(w, sizeof *w);
		damage(w, offsetof(struct shared_wakeup, pending) + 8);
		break;
	default:
		damage(q, offsetof(struct shared_queue, seals));
		damage(q, offsetof(struct shared_queue, pages));
		damage(q, sizeof *q);
	}
}

int main(int count, char **arguments) {
	CHECK(count == 4);
	unsigned kind = seed = (unsigned)atoi(arguments[1]);
	int reads = atoi(arguments[2]), scribbles = atoi(arguments[3]);
	int fds[] = {open("a", O_RDONLY), open("b", O_RDONLY)};
	CHECK(reads_as(fds[0], 0, 'a'));
	struct shared_queue *queue = writable_region("dbcachefs-queue");
	struct shared_wakeup *wakeup = writable_region("dbcachefs-wakeup");
	for (int i = 0; i < reads; i++) {
		CHECK(reads_as(fds[i % 2], random_block(&seed), "ab"[i % 2]));
		for (int j = 0; j < scribbles; j++)
			scribble(kind, queue, wakeup);
	}
	return 0;
}
