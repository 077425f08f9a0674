// Preloaded into rfuzz. The first main thread that opens a queue file while there is a file named
// "cue" removes that file, and deadlocks.
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

int open64(const char *path, int flags, ...) {
  static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  if (strstr(path, "/queue/") && gettid() == getpid() && unlink("cue") == 0) {
    for (;;) pthread_mutex_lock(&mutex);
  }
  va_list rest;
  va_start(rest, flags);
  int mode = va_arg(rest, int);
  va_end(rest);
  return openat(AT_FDCWD, path, flags, mode);
}
