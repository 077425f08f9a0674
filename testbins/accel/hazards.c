// Does something by which a rewound run could be told from a fork, and aborts if it can be.
//
//   hazards HAZARD FILE
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/select.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) \
  if (!(condition)) abort()
#define PAGE ((size_t)4096)

static volatile int sink;
static const char *path;
static unsigned char input[4];
static int requests[2], answers[2];
static pthread_mutex_t *lock;

// Its symbol is one that afl-cc skips.
static void serve(void) __asm__("ign.serve");
__attribute__((noinline)) static void serve(void) {
  for (char request; read(requests[0], &request, 1) == 1;) {
    unsigned char seen[sizeof input] = {0};
    int fd = open(path, O_RDONLY);
    if (read(fd, seen, sizeof seen) < 0 || write(answers[1], seen, sizeof seen) < 0) break;
    close(fd);
  }
  _exit(0);
}

static void start_helper(void) {
  CHECK(pipe(requests) == 0 && pipe(answers) == 0);
  if (fork() != 0) return;
  close(requests[1]);
  serve();
}

static void ask_helper(void) {
  unsigned char seen[sizeof input];
  CHECK(write(requests[1], "", 1) == 1 && read(answers[0], seen, sizeof seen) == sizeof seen);
  CHECK(memcmp(seen, input, sizeof input) == 0);
}

static void make_lock(void) {
  pthread_mutexattr_t kind;
  pthread_mutexattr_init(&kind);
  pthread_mutexattr_setpshared(&kind, PTHREAD_PROCESS_SHARED);
  pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST);
  lock = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  pthread_mutex_init(lock, &kind);
}

static void exit_locked(void) {
  CHECK(pthread_mutex_trylock(lock) != EBUSY);
  pthread_mutex_consistent(lock);
  if (input[0] % 32) pthread_mutex_unlock(lock);
}

static void check_unchanged(int fd) {
  struct stat before;
  struct stat after;
  struct stat by_name;
  CHECK(fstat(fd, &before) == 0 && labs(time(NULL) - before.st_mtime) < 60);
  // Longer than a tick of the clock that stamps files.
  if (input[0] % 64 == 0) usleep(11000);
  close(open("/dev/null", O_WRONLY));
  CHECK(fstat(fd, &after) == 0 && stat(path, &by_name) == 0);
  CHECK(before.st_ino == after.st_ino && before.st_ino == by_name.st_ino);
  CHECK(before.st_mtim.tv_nsec == after.st_mtim.tv_nsec &&
        before.st_ctim.tv_nsec == by_name.st_ctim.tv_nsec);
}

static void replace_input(int fd) {
  check_unchanged(fd);
  if (input[0] % 4 == 1) unlink(path);
  if (input[0] % 4 == 2) chmod(path, 0);
  if (input[0] % 4 == 3) rename(path, "moved");
}

static void pass_bad_pointers(int fd) {
  char *pages = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  char *closed = pages + PAGE;
  mprotect(closed, PAGE, PROT_NONE);
  CHECK(pread(fd, closed - 2, 64, 0) <= 2);
  CHECK(fstat(fd, (struct stat *)closed) < 0 && errno == EFAULT);
}

static void wait_for_input(int fd) {
  fd_set set;
  FD_ZERO(&set);
  FD_SET(fd, &set);
  CHECK(select(fd + 1, &set, NULL, NULL, NULL) == 1);
}

static void spend_cpu_time(void) {
  for (int n = 0; n < 300000; n++) sink++;
  struct rusage usage;
  CHECK(getrusage(RUSAGE_SELF, &usage) == 0 && usage.ru_utime.tv_sec == 0 &&
        usage.ru_utime.tv_usec < 200000);
  if (input[0] % 32 == 0) prctl(PR_SET_NAME, "renamed");
  CHECK(clock() < CLOCKS_PER_SEC / 5);
}

static void sleep_through_signal(void) {
  if (input[0] % 16) return;
  signal(SIGALRM, SIG_IGN);
  close(creat("effect", 0600));
  ualarm(200, 0);
  CHECK(usleep(1000) == 0);
}

static void regrow(void) {
  char *block = NULL;
  for (size_t size = 1 << 18; size <= 1 << 22; size *= 2) {
    char *neighbour = malloc(size);
    block = realloc(block, size);
    CHECK(size == 1 << 18 || (block[size / 4 + input[0]] == 1 && block[size / 4 - PAGE] == 0));
    block[size / 2 + input[0]] = 1;
    sink = neighbour != NULL;
  }
  void *volatile refused = malloc((size_t)1 << 46);
  CHECK(!refused);
}

// A large block comes last in the address space, so there is nothing just before it.
static void underrun(void) {
  volatile char *image = malloc((size_t)3 << 19);
  sink = image[-(long)(input[0] >> 7) * (48 << 10)];
}

int main(int argc, char **argv) {
  const char *hazard = argv[argc - 2];
  path = argv[argc - 1];
  if (!strcmp(hazard, "helper")) start_helper();
  if (!strcmp(hazard, "robust_mutex")) make_lock();
  __AFL_INIT();
  int fd = open(path, O_RDONLY);
  CHECK(read(fd, input, sizeof input) >= 0);
  if (!strcmp(hazard, "helper")) ask_helper();
  if (!strcmp(hazard, "robust_mutex")) exit_locked();
  if (!strcmp(hazard, "status")) check_unchanged(fd);
  if (!strcmp(hazard, "replace")) replace_input(fd);
  if (!strcmp(hazard, "bad_pointers")) pass_bad_pointers(fd);
  if (!strcmp(hazard, "select")) wait_for_input(fd);
  if (!strcmp(hazard, "cpu_time")) spend_cpu_time();
  if (!strcmp(hazard, "ignored_signal")) sleep_through_signal();
  if (!strcmp(hazard, "regrow")) regrow();
  if (!strcmp(hazard, "underrun")) underrun();
  if (!strcmp(hazard, "rename_process")) prctl(PR_SET_NAME, "renamed");
  return 0;
}
