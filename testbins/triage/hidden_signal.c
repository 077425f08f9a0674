// Faults that the exit status does not show. The first byte picks the way, and the second the line.
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096 };

static int *volatile nowhere;
static char *volatile page;
static sigjmp_buf recovery;
static int status;

static __attribute__((noinline)) void parse(int which) {
  if (which == '1') *nowhere = 1;  // fault: first
  if (which == '2') abort();       // fault: second
}

static void leave(int signal) {
  (void)signal;
  _exit(status);
}

static void recover(int signal) { siglongjmp(recovery, signal); }

static void unprotect(int signal) {
  (void)signal;
  mprotect(page, PAGE, PROT_READ | PROT_WRITE);
}

static void handle_with(void (*handler)(int)) {
  (void)signal(SIGSEGV, handler);
  (void)signal(SIGABRT, handler);
}

int main(void) {
  int way = getchar(), which = getchar();
  status = getchar() == 'f';
  if (way == 'h' || way == 'H') handle_with(leave);
  if (way == 'h') parse(which);
  if (way == 'c' || way == 'H' || way == 'l' || way == 'k') {
    pid_t child = fork();
    if (child == 0 && way == 'k') pause();
    if (child == 0) parse(which);
    if (child == 0) _exit(0);
    if (way == 'k') kill(child, SIGTERM);
    wait(NULL);
  }
  if (way == 'l') nowhere[1] = 2;  // fault: later
  if (way == 'j') {
    handle_with(recover);
    if (!sigsetjmp(recovery, 1)) parse(which);
  }
  if (way == 'p') {
    handle_with(unprotect);
    page = mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    page[0] = 1;
  }
  return status;
}
