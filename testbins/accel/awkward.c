// An ordinary program, reading stdin, with the awkward habit that its argument names.
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile unsigned sink;

// Leaves a number in a file for the next run, and gives the one that was there.
static int exchange(const char *file, int value) {
  int last = 0;
  int fd = open(file, O_RDWR | O_CREAT, 0600);
  if (read(fd, &last, sizeof last) < 0 || pwrite(fd, &value, sizeof value, 0) < 0) abort();
  return last;
}

// No rewind can change the process id, so this tells a rewound run from a fork.
static int was_rewound(void) {
  sink = exchange("last_pid", getpid()) == getpid();
  return (int)sink;
}

static int is_first_fork_after_rewinding(void) {
  int rewound = was_rewound();
  return exchange("last_way", rewound) & !rewound;
}

static int is_third_run(void) {
  int runs = exchange("runs", 0) + 1;
  exchange("runs", runs);
  return runs % 3 == 0;
}

// It may or may not run in time, so its symbol is one that afl-cc skips.
static void ignore(int signal) __asm__("ign.ignore");
static void ignore(int signal) { (void)signal; }

// Each process has its own delay, so that some signals come as the final call is being served.
static void race_signal_with_final_call(void) {
  signal(SIGALRM, ignore);
  setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 1 + getpid() % 100}}, NULL);
  prctl(PR_SET_NAME, "renamed");
}

static volatile sig_atomic_t has_rung;
static void ring(int signal) __asm__("ign.ring");
static void ring(int signal) { has_rung = signal; }

// Nearly all of the time until the one signal comes is spent in calls that the library serves.
static void read_until_signal(void) __asm__("ign.read_until_signal");
__attribute__((noinline)) static void read_until_signal(void) {
  signal(SIGALRM, ring);
  setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 300}}, NULL);
  while (!has_rung) sink = (unsigned)lseek(STDIN_FILENO, 0, SEEK_END) + (unsigned)getppid();
}

// Without a branch, which coverage would see first.
static void crash_if(int condition) {
  sink = (unsigned)!condition;
  sink = (unsigned)getpid() / sink;
}

static void crash_late_in_forks(int crashes) {
  usleep((useconds_t)(crashes & !was_rewound()) * 300000);
  crash_if(crashes);
}

static void crash_if_not_slowed(int crashes) {
  usleep((useconds_t)(crashes & was_rewound()) * 3000000);
  crash_if(crashes);
}

// As a hash table of pointers does.
static void branch_on_addresses(void) {
  uintptr_t address = (uintptr_t)&sink;
  if (address & 1 << 21) sink++;
  if (address & 1 << 22) sink += 2;
  if (address & 1 << 23) sink += 3;
}

// Other runs have had a heap that reached further.
static void overrun_heap(unsigned char choice) {
  for (int n = 0; n < (choice & 7); n++) *(volatile char *)malloc(100000) = 1;
  if (choice >> 3 == 16) sink = ((volatile char *)sbrk(0))[4096];
}

// Gives what the last call left in an array on the stack, and then clears it.
__attribute__((noinline)) static unsigned take_unused_stack(void) {
  unsigned words[512], any = 0;
  __asm__ volatile("" : : "r"(words) : "memory");
  // The array's top lies where a system call's wrapper keeps its own frame.
  for (int n = 0; n < 480; n++) any |= ((volatile unsigned *)words)[n];
  for (int n = 0; n < 480; n++) ((volatile unsigned *)words)[n] = 0;
  return any;
}

static void branch_on_unused_stack(void) {
  // The first call may go through the dynamic linker.
  close(-1);
  take_unused_stack();
  close(-1);
  if (take_unused_stack()) sink++;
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
#ifdef ONE_COPY
  if (lockf(open("lock", O_WRONLY | O_CREAT, 0600), F_TLOCK, 0) != 0) return 1;
  __AFL_INIT();
#endif
#ifdef SLOW_SECOND_COPY
  if (lockf(open("lock", O_WRONLY | O_CREAT, 0600), F_TLOCK, 0) != 0) sleep(3);
  __AFL_INIT();
#endif
  unsigned char choice = 0;
  if (read(STDIN_FILENO, &choice, 1) < 0) abort();
  if (!strcmp(habit, "crash_if_rewound")) crash_if(was_rewound() & choice >> 7);
  if (!strcmp(habit, "branch_if_rewound") && was_rewound()) sink++;
  if (!strcmp(habit, "crash_in_one_fork"))
    crash_if(is_first_fork_after_rewinding() & (choice != 's'));
  if (!strcmp(habit, "branch_at_times") && is_third_run()) sink++;
  if (!strcmp(habit, "branch_on_unused_stack") && choice >> 7) branch_on_unused_stack();
  if (!strcmp(habit, "branch_on_addresses")) branch_on_addresses();
  if (!strcmp(habit, "crash_late_in_forks")) crash_late_in_forks(choice >> 7);
  if (!strcmp(habit, "crash_if_not_slowed")) crash_if_not_slowed(choice != 's');
  if (!strcmp(habit, "race_signal")) race_signal_with_final_call();
  if (!strcmp(habit, "read_until_signal") && choice % 8 == 0) read_until_signal();
  if (!strcmp(habit, "overrun_heap")) overrun_heap(choice);
  if (!strcmp(habit, "run_shell_at_times") && choice % 16 == 3) run_shell();
  if (!strcmp(habit, "always_fork") && fork() > 0) wait(NULL);
  if (!strcmp(habit, "need_preload") && getppid() != 424242) abort();
  return 0;
}
