// Faults on an input whose first byte has its high bit set, and hides that as the first argument
// says. With -DPERSISTENT it does so in a loop.
#include <setjmp.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, HOARD_MB = 400 };

static volatile char *page;
static volatile int sink, zero;
static sigjmp_buf recovery;
static char *volatile hoard;

static void give_up(int signal) { exit(signal > 0); }
static void jump_back(int signal) { siglongjmp(recovery, signal); }
static void open_page(int signal) { sink = signal + mprotect((void *)page, PAGE, PROT_WRITE); }

static void handle_with(int signal, void (*handler)(int), int flags) {
  static char stack[1 << 16];
  sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, NULL);
  sigaction(signal, &(struct sigaction){.sa_handler = handler, .sa_flags = flags}, NULL);
}

static int run(const char *way) {
  unsigned char first = 0;
  if (read(STDIN_FILENO, &first, 1) != 1 || first < 0x80) return 0;
  page = mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (strcmp(way, "hoard") == 0) {
    for (int count = 0; count < HOARD_MB; count++) memset(hoard = malloc(1 << 20), 1, 1 << 20);
    return (int)sleep(1);
  }
  if (strcmp(way, "divide") == 0) {
    handle_with(SIGFPE, give_up, SA_NODEFER | SA_ONSTACK);
    return sink = first / zero;
  }
  if (strcmp(way, "child") == 0 && fork() != 0) return wait(NULL) < 0;
  if (strcmp(way, "exit") == 0) handle_with(SIGSEGV, give_up, 0);
  if (strcmp(way, "jump") == 0) handle_with(SIGSEGV, jump_back, 0);
  if (strcmp(way, "mend") == 0) handle_with(SIGSEGV, open_page, 0);
  if (sigsetjmp(recovery, 1) == 0) *page = 1;
  // As a parser does that rejects its input.
  return 1;
}

int main(int argc, char **argv) {
#ifdef PERSISTENT
  while (__AFL_LOOP(1000)) run(argv[argc - 1]);
  return 0;
#else
  return run(argv[argc - 1]);
#endif
}
