// Reads stdin, and uses threads in the way that its argument names. Aborts if a thread sees what it
// would not see in a fork, or finds what an earlier run has left.
//
// Coverage must not depend on timing, so threads wait for each other by calls that need no loop.
#define _GNU_SOURCE
#include <fcntl.h>
#include <fenv.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) \
  if (!(condition)) abort()
#define PAGE ((size_t)4096)

static unsigned char input[8];
static volatile char table[256 * PAGE];
static __thread volatile int per_thread;
static sem_t ready, go;

static pthread_t start(void *(*body)(void *)) {
  pthread_t thread;
  CHECK(pthread_create(&thread, NULL, body, NULL) == 0);
  return thread;
}

static void run(void *(*body)(void *)) { CHECK(pthread_join(start(body), NULL) == 0); }

static void start_and_await(void *(*body)(void *)) {
  start(body);
  sem_wait(&ready);
}

static int blocks(int signal) {
  sigset_t set;
  CHECK(pthread_sigmask(SIG_BLOCK, NULL, &set) == 0);
  return sigismember(&set, signal);
}

static sigset_t block(int signal) {
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, signal);
  CHECK(pthread_sigmask(SIG_BLOCK, &set, NULL) == 0);
  return set;
}

static void *work(void *unused) {
  CHECK(!per_thread++ && fegetround() == FE_UPWARD && blocks(SIGUSR1) && !blocks(SIGUSR2));
  block(SIGUSR2);
  volatile char *block = calloc(1, 5000);
  CHECK(!block[input[1]]++ && pthread_setname_np(pthread_self(), "worker") == 0);
  table[input[1] * PAGE] = 1;
  CHECK(open("/dev/zero", O_RDONLY) == 3 && close(3) == 0);
  free((void *)block);
  return unused;
}

static void *read_input(void *unused) {
  unsigned char again[sizeof input] = {0};
  CHECK(pread(STDIN_FILENO, again, sizeof again, 0) >= 0 && !memcmp(again, input, sizeof input));
  CHECK(open("/dev/zero", O_RDONLY) == 3);
  return unused;
}

static void *sleep_for_ever(void *unused) {
  sem_post(&ready);
  pause();
  return unused;
}

// It never stops writing, so its symbol is one that afl-cc skips.
static void *spin(void *unused) __asm__("ign.spin");
static void *spin(void *unused) {
  (void)unused;
  sem_post(&ready);
  for (size_t at = 0;; at++) table[at % 256 * PAGE] = 1;
}

// Several at once, so that they meet in the library.
static void *churn(void *unused) __asm__("ign.churn");
static void *churn(void *unused) {
  for (size_t round = 0; round < 20; round++) {
    volatile char *block = calloc(1, 200000 + round * PAGE);
    CHECK(!block[round * PAGE]++);
    sched_yield();
    CHECK(close(open("/dev/zero", O_RDONLY)) == 0 && block[round * PAGE] == 1);
    free((void *)block);
  }
  return unused;
}

static void *end_the_process(void *unused) {
  sem_wait(&go);
  if (input[0] % 4 == 1) *(volatile int *)unused = 1;
  if (input[0] % 4 == 2) raise(SIGTRAP);
  _exit(input[0]);
}

static void *await_signal(void *unused) {
  sigset_t set = block(SIGUSR1);
  CHECK(sigwaitinfo(&set, NULL) == SIGUSR1);
  return unused;
}

static void *overrun(void *unused) {
  volatile char *block = malloc(16);
  block[input[0] / 8] = 1;
  free((void *)block);
  return unused;
}

static void *outlast_rewinding(void *unused) {
  sem_post(&ready);
  sem_wait(&go);
  CHECK(blocks(SIGUSR1));
  return churn(unused);
}

static void join(void) {
  fesetround(FE_UPWARD);
  for (int left = input[0] % 4; left >= 0; left--) run(work);
  run(read_input);
  CHECK(!blocks(SIGUSR2));
}

static void crowd(void) {
  pthread_t threads[4];
  for (int n = 0; n < 4; n++) threads[n] = start(churn);
  for (int n = 0; n < 4; n++) pthread_join(threads[n], NULL);
}

static void end_from_thread(void) {
  start_and_await(sleep_for_ever);
  start(end_the_process);
  sem_post(&go);
  pause();
}

static void send_signals(void) {
  pthread_t thread = start(await_signal);
  CHECK(pthread_kill(thread, SIGUSR1) == 0 && pthread_join(thread, NULL) == 0);
  thread = start(await_signal);
  CHECK(kill(getpid(), SIGUSR1) == 0 && pthread_join(thread, NULL) == 0);
}

// After a change to a file, the run cannot be left to a fork.
static void fork_beside_thread(void) {
  pthread_t thread = start(outlast_rewinding);
  sem_wait(&ready);
  CHECK(close(creat("made", 0600)) == 0);
  sem_post(&go);
  if (input[0] % 16 == 0 && system(NULL) == 0) abort();
  pthread_join(thread, NULL);
}

static void *read_on_clean_stack(void *unused) {
  volatile char *deep = (char *)__builtin_frame_address(0) - 64 * PAGE;
  CHECK(!*deep);
  *deep = 1;
  CHECK(read(STDIN_FILENO, input, sizeof input) >= 0);
  return unused;
}

int main(int argc, char **argv) {
  const char *habit = argv[argc - 1];
  if (!strcmp(habit, "start_first")) {
    // The second gets the first one's stack, which was mapped before the snapshot.
    run(read_on_clean_stack);
    run(read_on_clean_stack);
    return 0;
  }
  CHECK(read(STDIN_FILENO, input, sizeof input) >= 0);
  struct stat tasks;
  CHECK(stat("/proc/self/task", &tasks) == 0 && tasks.st_nlink == 3 && !blocks(SIGUSR1));
  for (size_t page = 0; page < 256; page++) CHECK(!table[page * PAGE]);
  block(SIGUSR1);
  sem_init(&ready, 0, 0);
  sem_init(&go, 0, 0);
  if (!strcmp(habit, "join")) join();
  if (!strcmp(habit, "crowd")) crowd();
  if (!strcmp(habit, "leave_sleeping")) start_and_await(sleep_for_ever);
  if (!strcmp(habit, "leave_spinning")) start_and_await(spin);
  if (!strcmp(habit, "end_from_thread")) end_from_thread();
  if (!strcmp(habit, "send_signals")) send_signals();
  if (!strcmp(habit, "fork_beside_thread")) fork_beside_thread();
  if (!strcmp(habit, "overrun")) run(overrun);
  return 0;
}
