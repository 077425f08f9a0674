// Preloaded into rfuzz, it answers the question for Landlock's version as another kernel would:
// with LANDLOCK_VERSION, or if that is negative, with that error.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/syscall.h>

long syscall(long number, ...) {
  long values[6];
  va_list list;
  va_start(list, number);
  for (int n = 0; n < 6; n++) values[n] = va_arg(list, long);
  va_end(list);
  if (number == SYS_landlock_create_ruleset && !values[0]) {
    int version = atoi(getenv("LANDLOCK_VERSION"));
    if (version > 0) return version;
    errno = -version;
    return -1;
  }
  long (*real)(long, ...) = dlsym(RTLD_NEXT, "syscall");
  return real(number, values[0], values[1], values[2], values[3], values[4], values[5]);
}
