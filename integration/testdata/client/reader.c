// Reads the numbered files a and b at random, in a process and then in its child.
#include "check.h"

int main(void) {
	int a = open("a", O_RDONLY), b = open("b", O_RDWR), status = 0;
	pid_t child = -1;
	for (unsigned i = 0, seed = 1; i < 200; i++) {
		if (i == 100 && (child = fork()) > 0)
			return waitpid(child, &status, 0) != child || status != 0;
		CHECK(reads_as(a, random_block(&seed), 'a') && reads_as(b, (off_t)(i * 617 % 2048) * BLOCK, 'b'));
	}
	struct stat st;
	CHECK(fstat(a, &st) == 0 && st.st_size == NUMBERED_SIZE && close(a) == 0 && fclose(fdopen(b, "r")) == 0);
}
