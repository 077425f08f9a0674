// Aborts if anything that an earlier run did to the process is still there.
//
//   leftovers LOG SOME|ALL DEED... < input
//
// Does the deeds on every run (ALL), or on one input in eight (SOME), and appends its process id
// to LOG. Built with -DDEFERRED, it starts its forkserver with a heap, a handler and a descriptor.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <fenv.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) \
  if (!(condition)) abort()
#define FIXED_PLACE ((char *)0x7000000000)
#define PAGE ((size_t)4096)
#define PAGES ((size_t)256)

static volatile char zeros[PAGES * PAGE];
static volatile char ones[16 * PAGE] = {[0 ... 16 * PAGE - 1] = 1};
static _Alignas(4096) char guarded[PAGE];
static __thread volatile int per_thread;
static volatile sig_atomic_t signals_seen;
static sem_t happened;
static char *old_block;
static unsigned choice;

// What the process was like before the forkserver started.
static struct {
  char directory[512];
  mode_t mask;
  struct rlimit files;
  struct sigaction user_action;
  uint64_t open_descriptors;
  ino_t error_file;
  char name[16];
} first;

static void count_signal(int signal) {
  signals_seen += signal != 0;
  sem_post(&happened);
}

static uint64_t open_descriptors(void) {
  uint64_t set = 0;
  for (int fd = 0; fd < 12; fd++) set |= (uint64_t)(fcntl(fd, F_GETFD) + 1) << (2 * fd);
  return set;
}

static ino_t error_file(void) {
  struct stat status;
  return fstat(STDERR_FILENO, &status) == 0 ? status.st_ino : 0;
}

static void describe(__typeof__(first) *process) {
  CHECK(getcwd(process->directory, sizeof process->directory));
  process->mask = umask(0);
  umask(process->mask);
  getrlimit(RLIMIT_NOFILE, &process->files);
  sigaction(SIGUSR1, NULL, &process->user_action);
  process->open_descriptors = open_descriptors();
  process->error_file = error_file();
  prctl(PR_GET_NAME, process->name);
}

static void check_memory(void) {
  for (size_t page = 0; page < PAGES; page++) CHECK(zeros[page * PAGE] == 0);
  for (size_t page = 0; page < 16; page++) CHECK(ones[page * PAGE] == 1);
  CHECK(!per_thread && !signals_seen && (!old_block || *old_block == 7));
  guarded[0] = 1;
  CHECK(mmap(FIXED_PLACE, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1,
             0) == FIXED_PLACE);
  munmap(FIXED_PLACE, PAGE);
}

static void check_process(void) {
  __typeof__(first) now;
  describe(&now);
  CHECK(!strcmp(now.directory, first.directory) && !strcmp(now.name, first.name));
  CHECK(now.mask == first.mask && now.files.rlim_cur == first.files.rlim_cur);
  CHECK(now.open_descriptors == first.open_descriptors && now.error_file == first.error_file);
  CHECK(now.user_action.sa_handler == first.user_action.sa_handler);
  CHECK(syscall(SYS_brk, 0) == (long)sbrk(0) && !getenv("LEFTOVER") &&
        fegetround() == FE_TONEAREST);
  sigset_t set = {0};  // glibc 2.31 also tests the part that the kernel does not fill
  CHECK(sigprocmask(SIG_BLOCK, NULL, &set) == 0 && sigisemptyset(&set));
  CHECK(sigpending(&set) == 0 && sigisemptyset(&set));
  stack_t stack;
  CHECK(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == SS_DISABLE);
  struct itimerval timer;
  CHECK(getitimer(ITIMER_REAL, &timer) == 0 && !timerisset(&timer.it_value));
  CHECK(waitpid(-1, NULL, WNOHANG) < 0 && errno == ECHILD);
  struct stat tasks;
  CHECK(stat("/proc/self/task", &tasks) == 0 && tasks.st_nlink == 3);
}

static void write_memory(void) {
  zeros[choice % PAGES * PAGE] = 1;
  ones[choice % 16 * PAGE] = 2;
  per_thread = 1;
  if (old_block) *old_block = 8;
  // The kernel's writes count too.
  int fd = open("/proc/self/stat", O_RDONLY);
  CHECK(read(fd, (char *)zeros + (choice / 3) % PAGES * PAGE, 1) == 1);
}

static void grow_stack(void) {
  volatile char *deep = alloca((choice % 64 + 32) * 4 * PAGE);
  CHECK(deep[0] != 77);
  deep[0] = 77;
}

// Fresh memory must be zeros: calloc does not clear what the kernel has just given it.
static void grow_heap(void) {
  enum { BLOCK = 60000 };
  for (int round = 0; round < 2; round++) {
    char *blocks[8];
    size_t count = choice % 8 + 1;
    for (size_t n = 0; n < count; n++) {
      blocks[n] = calloc(1, BLOCK);
      for (size_t at = 0; at < BLOCK; at += 1000) CHECK(((volatile char *)blocks[n])[at]++ == 0);
    }
    while (count--) free(blocks[count]);
    malloc_trim(0);
  }
}

static void map_memory(void) {
  char *area = mmap(FIXED_PLACE, 3 * PAGE, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  area[0] = 1;
  munmap(area + PAGE, PAGE);
  mprotect(area, PAGE, PROT_NONE);
  old_block = realloc(malloc(1 << 20), 3 << 20);
}

static void change_descriptors(void) {
  int ends[2];
  CHECK(pipe(ends) == 0 && dup2(ends[1], STDERR_FILENO) == STDERR_FILENO);
  fcntl(STDIN_FILENO, F_SETFD, FD_CLOEXEC);
  close(STDOUT_FILENO);
  CHECK(open("/dev/null", O_RDONLY) == STDOUT_FILENO);
}

static void change_signals(void) {
  struct sigaction action = {.sa_handler = SIG_IGN};
  sigfillset(&action.sa_mask);
  sigaction(SIGUSR1, &action, NULL);
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, SIGUSR2);
  sigprocmask(SIG_BLOCK, &set, NULL);
  CHECK(sigprocmask(SIG_BLOCK, NULL, &set) == 0 && sigismember(&set, SIGUSR2));
  sigaltstack(&(stack_t){.ss_sp = (char *)zeros, .ss_size = sizeof zeros}, NULL);
}

static void change_surroundings(void) {
  setenv("LEFTOVER", "1", 1);
  CHECK(chdir("/") == 0);
  umask(0777);
  alarm(1000);
  fesetround(FE_UPWARD);
}

static void load_library(void) {
  CHECK(!dlopen("libz.so.1", RTLD_NOW | RTLD_NOLOAD) && dlopen("libz.so.1", RTLD_NOW));
}
static void exit_raw(void) { syscall(SYS_exit_group, choice % 2); }
static void protect(void) { mprotect(guarded, PAGE, PROT_READ); }
static void lower_limit(void) { setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}); }
static void rename_process(void) { prctl(PR_SET_NAME, "renamed"); }

// Coverage must not depend on timing, and afl-cc ignores no_sanitize("coverage"). So the thread,
// the child and the timer are each waited for, by a call that needs no loop.
static void *idle(void *unused) {
  sem_post(&happened);
  pause();
  return unused;
}

static void start_thread(void) {
  pthread_t thread;
  CHECK(pthread_create(&thread, NULL, idle, NULL) == 0);
  sem_wait(&happened);
}

static void start_child(void) {
  if (fork() == 0) _exit(0);
  waitid(P_ALL, 0, &(siginfo_t){0}, WEXITED | WNOWAIT);
}

static void leave_signal_pending(void) {
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, SIGPIPE);
  sigprocmask(SIG_BLOCK, &set, NULL);
  int ends[2];
  CHECK(pipe(ends) == 0 && close(ends[0]) == 0 && write(ends[1], "", 1) < 0);
}

static void handle_timer(void) {
  struct sigaction action = {.sa_handler = count_signal};
  sigfillset(&action.sa_mask);
  sigaction(SIGALRM, &action, NULL);
  setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 200}}, NULL);
  sem_wait(&happened);
}

static void make_timer(void) {
  int timer = -1;
  CHECK(syscall(SYS_timer_create, CLOCK_MONOTONIC, NULL, &timer) == 0 && timer == 0);
}

static const struct {
  const char *name;
  void (*act)(void);
} DEEDS[] = {
    {"memory", write_memory},
    {"stack", grow_stack},
    {"heap", grow_heap},
    {"mappings", map_memory},
    {"descriptors", change_descriptors},
    {"signals", change_signals},
    {"surroundings", change_surroundings},
    {"library", load_library},
    {"exit", exit_raw},
    {"protection", protect},
    {"limit", lower_limit},
    {"name", rename_process},
    {"thread", start_thread},
    {"child", start_child},
    {"pending", leave_signal_pending},
    {"handler", handle_timer},
    {"timer", make_timer},
};

static void act(const char *name) {
  size_t n = 0;
  while (strcmp(name, DEEDS[n].name) != 0) CHECK(++n < sizeof DEEDS / sizeof *DEEDS);
  DEEDS[n].act();
}

#ifndef DEFERRED
// Before the runtime's constructor, which starts the forkserver.
static void describe_first(void) { describe(&first); }
__attribute__((used, section(".preinit_array"))) static void (*early)(void) = describe_first;
#endif

int main(int argc, char **argv) {
#ifdef DEFERRED
  old_block = malloc(100);
  *old_block = 7;
  signal(SIGUSR1, count_signal);
  CHECK(open("/dev/zero", O_RDONLY | O_CLOEXEC) > 0);
  describe(&first);
  __AFL_INIT();
#endif
  check_memory();
  check_process();
  CHECK(sem_init(&happened, 0, 0) == 0);
  int log = open(argv[1], O_WRONLY | O_APPEND | O_CREAT, 0600);
  CHECK(write(log, &(pid_t){getpid()}, sizeof(pid_t)) > 0 && close(log) == 0);
  unsigned char input[256];
  ssize_t length = read(STDIN_FILENO, input, sizeof input);
  for (ssize_t n = 0; n < length; n++) choice = choice * 31 + input[n];
  if (!strcmp(argv[2], "ALL")) {
    for (int n = 3; n < argc; n++) act(argv[n]);
  } else if (choice % 8 == 0) {
    act(argv[3 + choice / 8 % (unsigned)(argc - 3)]);
  }
  return 0;
}
