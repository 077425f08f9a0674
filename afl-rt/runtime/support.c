// read and write that finish short transfers, and a realloc that cannot fail.
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "core.h"

size_t __rfuzz_read(int descriptor, void *buffer, size_t len) {
  size_t done = 0;
  while (done < len) {
    ssize_t step = read(descriptor, (uint8_t *)buffer + done, len - done);
    if (step < 0 && errno == EINTR) continue;
    if (step <= 0) break;
    done += (size_t)step;
  }
  return done;
}

bool __rfuzz_write(int descriptor, const void *buffer, size_t len) {
  unpoison(buffer, len);
  size_t done = 0;
  while (done < len) {
    ssize_t step = write(descriptor, (const uint8_t *)buffer + done, len - done);
    if (step < 0 && errno == EINTR) continue;
    if (step <= 0) return false;
    done += (size_t)step;
  }
  return true;
}

void *__rfuzz_resize(void *block, size_t len) {
  void *resized = realloc(block, len);
  if (!resized && len > 0) {
    perror("rfuzz runtime");
    _exit(EXIT_FAILURE);
  }
  return resized;
}
