// Reads stdin, and then does what one libc or another does, in the way that its argument names.
// Aborts if it sees what it would not see in a fork.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <gnu/libc-version.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CHECK(condition) \
  if (!(condition)) abort()
#define PAGE ((size_t)4096)

enum { GUARD_INSTALL = 102, GUARD_REMOVE = 103 };

static unsigned char input[8];
extern int forks_counted __attribute__((weak));

// Each takes write's arguments, and the call's number after them.
long joined_after_call(long, const void *, long, long),
    returns_at_once(long, const void *, long, long);
long loads_after_call(long, const void *, long, long),
    leaves_no_room(long, const void *, long, long);
__asm__(
    ".pushsection .text\n"
    // glibc 2.43's, whose other path joins right after the call.
    "joined_after_call:\n"
    "  push %rcx; push %rcx\n"
    "  test %rdx, %rdx; jz 1f\n"
    "  mov 8(%rsp), %rax; syscall\n"
    "1:add $16, %rsp; ret\n"
    // glibc 2.41's.
    "returns_at_once:\n"
    "  push %rbx; mov %rcx, %rax; syscall; pop %rbx; ret; nop; nop\n"
    "loads_after_call:\n"
    "  push %rdx; mov %rcx, %rax; syscall; mov (%rsp), %rcx; pop %rdx; ret\n"
    "leaves_no_room:\n"
    "  mov %rcx, %rax\n"
    "  test %rdx, %rdx; jz 1f\n"
    "  syscall\n"
    "1:ret\n"
    ".popsection\n");

static void write_by(long (*wrapper)(long, const void *, long, long)) {
  for (int n = 0; n < 8; n++) CHECK(wrapper(STDOUT_FILENO, input, 3, SYS_write) == 3);
}

// What most programs make of libc's own calls.
static void use_libc(void) {
  FILE *file = fopen("/dev/zero", "r");
  CHECK(file && fgetc(file) == 0 && fclose(file) == 0 && !isatty(STDOUT_FILENO));
  free(malloc(1 << 20));
  CHECK(signal(SIGUSR1, SIG_IGN) == SIG_DFL && raise(0) == 0 && printf("%d\n", input[0]) > 0);
}

static void *do_nothing(void *unused) { return unused; }

static void run_thread(void) {
  pthread_t thread;
  CHECK(pthread_create(&thread, NULL, do_nothing, NULL) == 0 && pthread_join(thread, NULL) == 0);
}

static char *map(char *at) {
  int flags = MAP_PRIVATE | MAP_ANONYMOUS | (at ? MAP_FIXED : 0);
  char *pages = mmap(at, 3 * PAGE, PROT_READ | PROT_WRITE, flags, -1, 0);
  CHECK(pages != MAP_FAILED);
  return pages;
}

// Guards the second page, as glibc does: by mprotect where the kernel has no guards.
static int guard(char *pages) {
  pages[PAGE] = 1;
  if (madvise(pages + PAGE, PAGE, GUARD_INSTALL) == 0) return 1;
  CHECK(errno == EINVAL && mprotect(pages + PAGE, PAGE, PROT_NONE) == 0);
  return 0;
}

// Crashes for some inputs. No run may meet the guard of an earlier one.
static void overrun_guard(void) {
  char *pages = map(NULL);
  if (input[0] & 1) guard(pages);
  if (input[0] & 4) munmap(pages, 3 * PAGE), map(pages);
  ((volatile char *)pages)[input[0] & 2 ? PAGE : 0] = 1;
}

// A guard outlasts mprotect, and goes when it is removed or replaced.
static void change_guard(void) {
  char *pages = map(NULL);
  int is_true_guard = guard(pages);
  if (input[0] % 32 >= 28) CHECK(close(creat("made", 0600)) == 0);
  if (input[0] % 16 == 13) mprotect(pages, 3 * PAGE, PROT_READ | PROT_WRITE);
  if (input[0] % 16 == 14 && is_true_guard) madvise(pages + PAGE, PAGE, GUARD_REMOVE);
  if (input[0] % 16 >= 13) CHECK(!((volatile char *)pages)[PAGE]);
}

// As raise does before glibc 2.34. Some inputs look at the signal while it is pending.
static void raise_blocked(int is_curious) {
  sigset_t all, before, pending;
  if (is_curious) CHECK(close(creat("made", 0600)) == 0);
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, &before);
  if (input[0] % 2) syscall(SYS_tgkill, getpid(), gettid(), SIGTRAP);
  if (is_curious && input[0] % 16 == 1) {
    CHECK(sigpending(&pending) == 0);
    CHECK(sigismember(&pending, SIGTRAP));
  }
  sigprocmask(SIG_SETMASK, &before, NULL);
}

static sem_t ready, never;
static int ends[2], cleanups;

static void count_cleanup(void *unused) { (void)unused, cleanups++; }

static void *wait_for_ever(void *reads) {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, NULL);
  pthread_cleanup_push(count_cleanup, NULL);
  sem_post(&ready);
  reads ? read(ends[0], input, 1) : sem_wait(&never);
  abort();
  pthread_cleanup_pop(0);
}

// After a change to a file, the run cannot be left to a fork.
static void cancel_threads(void) {
  if (input[0] % 16) return;
  pthread_t threads[2];
  CHECK(pipe(ends) == 0 && sem_init(&ready, 0, 0) == 0 && sem_init(&never, 0, 0) == 0);
  for (int n = 0; n < 2; n++) {
    CHECK(pthread_create(&threads[n], NULL, wait_for_ever, n ? input : NULL) == 0);
    sem_wait(&ready);
  }
  CHECK(close(creat("made", 0600)) == 0);
  // Most often the threads are waiting by now.
  if (input[0] % 32) usleep(1000);
  if (input[0] & 64) CHECK(system(NULL));
  for (int n = 0; n < 2; n++) CHECK(pthread_cancel(threads[n]) == 0);
  for (int n = 0; n < 2; n++) pthread_join(threads[n], NULL);
  CHECK(cleanups == 2);
}

int main(int argc, char **argv) {
  const char *way = argv[argc - 1];
  if (!strcmp(way, "version")) return puts(gnu_get_libc_version()) < 0;
  char *early = map(NULL);
  if (!strcmp(way, "early_guard")) guard(early), run_thread();
  __AFL_INIT();
  CHECK(read(STDIN_FILENO, input, sizeof input) >= 0);
  if (!strcmp(way, "forked")) CHECK(forks_counted);
  if (!strcmp(way, "libc")) use_libc(), run_thread();
  if (!strcmp(way, "wrappers"))
    write_by(joined_after_call), write_by(returns_at_once), write_by(loads_after_call);
  if (!strcmp(way, "no_room")) write_by(leaves_no_room);
  if (!strcmp(way, "guard")) overrun_guard();
  if (!strcmp(way, "change_guard")) change_guard();
  if (!strncmp(way, "raise", 5)) raise_blocked(way[5]);
  if (!strcmp(way, "cancel")) cancel_threads();
  if (!strcmp(way, "early_guard")) {
    run_thread();
    if (input[0] % 16 == 0) map(early)[PAGE] = 1;
  }
  return 0;
}
