// Usage: reap PID. Kills a process and takes its memory before its threads exit, as the
// OOM reaper may. It returns once they have.
#include "check.h"

#include <dirent.h>
#include <poll.h>
#include <sys/ptrace.h>

int main(int count, char **arguments) {
	CHECK(count == 2);
	char path[64];
	pid_t pid = atoi(arguments[1]), threads[512];
	int pidfd = (int)syscall(SYS_pidfd_open, pid, 0), held = 0;
	snprintf(path, sizeof path, "/proc/%d/task", pid);
	DIR *tasks = opendir(path);
	for (struct dirent *task; held < 512 && (task = readdir(tasks));)
		if ((threads[held] = atoi(task->d_name)) > 0)
			held += ptrace(PTRACE_SEIZE, threads[held], NULL, PTRACE_O_TRACEEXIT) == 0;
	CHECK(held > 0 && kill(pid, SIGKILL) == 0);
	for (int i = 0; i < held; i++)
		waitpid(threads[i], NULL, __WALL);
	CHECK(syscall(SYS_process_mrelease, pidfd, 0) == 0);
	for (int i = 0; i < held; i++)
		ptrace(PTRACE_DETACH, threads[i], NULL, NULL);
	CHECK(poll(&(struct pollfd){pidfd, POLLIN, 0}, 1, 60000) == 1);
}
