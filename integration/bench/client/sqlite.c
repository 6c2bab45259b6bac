// The SQLite workloads' client. Each thread has a connection, and runs one
// statement over and over, at least once, as a transaction of its own.
//
//	sqlite DATABASE THREADS SEED uniform|zipf ROWS SQL
//
// A parameter in SQL gets an id from 1 to ROWS. Each line on descriptor 3 orders
// a turn, with the seconds and the statements that it must reach. The answer on
// descriptor 4 is the number of statements, the seconds that they took, and
// their 99th percentile in seconds.

#include <math.h>
#include <pthread.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

// Bucket n holds the latencies near 1.01^n nanoseconds.
enum { BUCKETS = 3000, MAX_THREADS = 64 };
enum { ORDERS_FD = 3, ANSWERS_FD = 4 };
static const double bucket_step = 1.01;

// A prime larger than any table: it scatters the hot rows over the pages.
static const long long scatter = 2654435761;

static struct client {
	pthread_t thread;
	sqlite3 *db;
	sqlite3_stmt *statement;
	unsigned short random[3];
	long long latencies[BUCKETS];
} clients[MAX_THREADS];

static double deadline;
static long long least_in_thread;
static long long rows;
static int zipf;

static double now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return (double)t.tv_sec + (double)t.tv_nsec / 1e9;
}

static void check(struct client *c, int status) {
	if (status != SQLITE_OK) {
		fprintf(stderr, "%s\n", sqlite3_errmsg(c->db));
		exit(1);
	}
}

static long long draw(struct client *c) {
	double u = erand48(c->random);
	return 1 + (zipf ? (long long)pow((double)rows, u) * scatter % rows : (long long)(u * (double)rows));
}

static void *work(void *client) {
	struct client *c = client;
	double start = now();
	long long done = 0;
	do {
		if (sqlite3_bind_parameter_count(c->statement) > 0)
			check(c, sqlite3_bind_int64(c->statement, 1, draw(c)));
		int found = 0;
		while (sqlite3_step(c->statement) == SQLITE_ROW)
			found = 1;
		check(c, sqlite3_reset(c->statement));
		if (!found && sqlite3_stmt_readonly(c->statement)) {
			fprintf(stderr, "a query found no row\n");
			exit(1);
		}
		double end = now();
		c->latencies[(int)fmin(BUCKETS - 1, log1p((end - start) * 1e9) / log(bucket_step))]++;
		start = end;
		done++;
	} while (start < deadline || done < least_in_thread);
	return NULL;
}

static void take_turn(int threads, double least_seconds, long long least_statements) {
	double start = now();
	deadline = start + least_seconds;
	least_in_thread = least_statements / threads;
	for (int i = 0; i < threads; i++)
		if (pthread_create(&clients[i].thread, NULL, work, &clients[i]) != 0) {
			fprintf(stderr, "cannot start a thread\n");
			exit(1);
		}
	for (int i = 0; i < threads; i++)
		pthread_join(clients[i].thread, NULL);
	double seconds = now() - start;

	long long all[BUCKETS] = {0};
	long long total = 0;
	for (struct client *c = clients; c < clients + threads; c++)
		for (int i = 0; i < BUCKETS; i++) {
			all[i] += c->latencies[i];
			total += c->latencies[i];
			c->latencies[i] = 0;
		}
	int bucket = 0;
	for (long long seen = all[0]; seen * 100 < total * 99;)
		seen += all[++bucket];
	dprintf(ANSWERS_FD, "%lld %.6f %.9f\n", total, seconds, pow(bucket_step, bucket + 0.5) / 1e9);
}

int main(int argc, char **argv) {
	long threads = argc == 7 ? strtol(argv[2], NULL, 10) : 0;
	FILE *orders = fdopen(ORDERS_FD, "r");
	if (threads < 1 || threads > MAX_THREADS || orders == NULL) {
		fprintf(stderr, "usage: %s DATABASE THREADS SEED uniform|zipf ROWS SQL 3<ORDERS 4>ANSWERS\n", argv[0]);
		return 2;
	}
	srand48(strtol(argv[3], NULL, 10));
	zipf = strcmp(argv[4], "zipf") == 0;
	rows = strtoll(argv[5], NULL, 10);
	sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0); // its mutex would make the threads queue
	for (struct client *c = clients; c < clients + threads; c++) {
		for (int i = 0; i < 3; i++)
			c->random[i] = lrand48();
		check(c, sqlite3_open_v2(argv[1], &c->db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, NULL));
		check(c, sqlite3_busy_timeout(c->db, 60000));
		check(c, sqlite3_prepare_v2(c->db, argv[6], -1, &c->statement, NULL));
	}

	char line[64];
	while (fgets(line, sizeof line, orders) != NULL) {
		char *rest;
		double seconds = strtod(line, &rest);
		take_turn((int)threads, seconds, strtoll(rest, NULL, 10));
	}
	return 0;
}
