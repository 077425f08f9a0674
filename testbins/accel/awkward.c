// An ordinary program, reading stdin, with the awkward habit that its argument names.
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile unsigned sink;

// No rewind can change the process id, so this tells a rewound run from a fork.
static int was_rewound(void) {
  pid_t last = 0;
  pid_t own = getpid();
  int fd = open("last_pid", O_RDWR | O_CREAT, 0600);
  if (read(fd, &last, sizeof last) < 0 || pwrite(fd, &own, sizeof own, 0) < 0) abort();
  sink = last == own;
  return (int)sink;
}

// Without a branch, which coverage would see first.
static void crash_if(int condition) {
  sink = (unsigned)!condition;
  sink = (unsigned)getpid() / sink;
}

// Other runs have had a heap that reached further.
static void overrun_heap(unsigned char choice) {
  for (int n = 0; n < (choice & 7); n++) *(volatile char *)malloc(100000) = 1;
  if (choice >> 3 == 16) sink = ((volatile char *)sbrk(0))[4096];
}

static void run_shell(void) {
  if (fork() == 0) {
    execl("/bin/sh", "sh", "-c", "(env; cat /proc/$$/maps; ls -l /proc/$$/fd) >> seen", NULL);
    abort();
  }
  int status = 1;
  if (wait(&status) < 0 || status) abort();
}

int main(int argc, char **argv) {
  const char *habit = argv[argc - 1];
#ifdef DEFERRED
  enum { HUGE = 300 << 20 };
  for (size_t at = 0; at < HUGE; at += 4096) {
    static volatile char *table;
    if (!table) table = malloc(HUGE);
    table[at] = 1;
  }
  __AFL_INIT();
#endif
  unsigned char choice = 0;
  if (read(STDIN_FILENO, &choice, 1) < 0) abort();
  if (!strcmp(habit, "crash_if_rewound")) crash_if(was_rewound() & choice >> 7);
  if (!strcmp(habit, "branch_if_rewound") && was_rewound()) sink++;
  if (!strcmp(habit, "branch_at_random") && arc4random() % 4 == 0) sink++;
  if (!strcmp(habit, "overrun_heap")) overrun_heap(choice);
  if (!strcmp(habit, "run_shell_at_times") && choice % 16 == 3) run_shell();
  if (!strcmp(habit, "always_fork") && fork() > 0) wait(NULL);
  if (!strcmp(habit, "need_preload") && getppid() != 424242) abort();
  return 0;
}
