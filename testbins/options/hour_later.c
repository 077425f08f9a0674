// Preloaded into rfuzz: its main thread finds an hour gone once there is a file named "later".
// The other threads keep the true time, as they hand their deadlines to the kernel.
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

__attribute__((constructor)) static void spare_the_target(void) { unsetenv("LD_PRELOAD"); }

int clock_gettime(clockid_t clock, struct timespec *now) {
  if (syscall(SYS_clock_gettime, clock, now) != 0) return -1;
  int earlier_error = errno;
  if (clock == CLOCK_MONOTONIC && gettid() == getpid() && access("later", F_OK) == 0) {
    now->tv_sec += 3600;
  }
  errno = earlier_error;
  return 0;
}
