// Usage: lmdb_commits DATABASE WAY FIRST COUNT
//
// Commits COUNT transactions, and prints the number of each. One adds a record and
// raises a total. With a COUNT of 0, it prints the numbers that the database has, and
// fails unless their records and the total are right. WAY is "directory" for LMDB's
// default flags, "file" for MDB_NOSUBDIR, or "writemap" for MDB_WRITEMAP.
#include <lmdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { TOTAL = -1, LONGEST = 6000 };

static void must(int error, const char *what) {
	if (error != 0) {
		fprintf(stderr, "%s: %s\n", what, mdb_strerror(error));
		exit(1);
	}
}

static MDB_val record_of(long number) {
	static char bytes[LONGEST];
	MDB_val record = {1 + number * 37 % LONGEST, bytes};
	memset(bytes, (int)(number % 251), record.mv_size);
	return record;
}

static long total_in(MDB_txn *txn, MDB_dbi dbi) {
	long key = TOTAL, total = 0;
	MDB_val value;
	if (mdb_get(txn, dbi, &(MDB_val){sizeof key, &key}, &value) == 0)
		memcpy(&total, value.mv_data, sizeof total);
	return total;
}

static void commit(MDB_env *env, long number) {
	MDB_txn *txn;
	MDB_dbi dbi;
	must(mdb_txn_begin(env, NULL, 0, &txn), "begin");
	must(mdb_dbi_open(txn, NULL, 0, &dbi), "open");
	long key = TOTAL, total = total_in(txn, dbi) + 1;
	MDB_val record = record_of(number);
	must(mdb_put(txn, dbi, &(MDB_val){sizeof number, &number}, &record, MDB_NOOVERWRITE), "put");
	must(mdb_put(txn, dbi, &(MDB_val){sizeof key, &key}, &(MDB_val){sizeof total, &total}, 0), "put");
	must(mdb_txn_commit(txn), "commit");
}

static void verify(MDB_env *env) {
	MDB_txn *txn;
	MDB_dbi dbi;
	MDB_cursor *cursor;
	must(mdb_txn_begin(env, NULL, MDB_RDONLY, &txn), "begin");
	must(mdb_dbi_open(txn, NULL, 0, &dbi), "open");
	must(mdb_cursor_open(txn, dbi, &cursor), "cursor");
	long found = 0, number;
	MDB_val key, value;
	int error;
	while ((error = mdb_cursor_get(cursor, &key, &value, MDB_NEXT)) == 0) {
		memcpy(&number, key.mv_data, sizeof number);
		if (number == TOTAL)
			continue;
		MDB_val right = record_of(number);
		if (value.mv_size != right.mv_size || memcmp(value.mv_data, right.mv_data, right.mv_size) != 0)
			must(MDB_CORRUPTED, "a record");
		printf("%ld\n", number);
		found++;
	}
	must(error == MDB_NOTFOUND ? 0 : error, "next");
	must(found == total_in(txn, dbi) ? 0 : MDB_CORRUPTED, "the total");
}

int main(int argc, char **argv) {
	if (argc != 5)
		return 2;
	MDB_env *env;
	unsigned flags = strcmp(argv[2], "file") == 0 ? MDB_NOSUBDIR : strcmp(argv[2], "writemap") == 0 ? MDB_WRITEMAP : 0;
	must(mdb_env_create(&env), "create");
	must(mdb_env_set_mapsize(env, 200 << 20), "size");
	must(mdb_env_open(env, argv[1], flags, 0644), "open");
	long first = atol(argv[3]), count = atol(argv[4]);
	for (long number = first; number < first + count; number++) {
		commit(env, number);
		printf("%ld\n", number);
		fflush(stdout);
	}
	if (count == 0)
		verify(env);
	return 0;
}
