// Stands in for afl-frida-trace.so: a preloaded forkserver whose "coverage" is the input's start.
#include "faults/server.h"

__attribute__((constructor)) static void trace(void) {
  uint8_t *map = attach("__AFL_SHM_ID");
  send_word(0);
  serve();
  uint8_t first = 0;
  if (pread(STDIN_FILENO, &first, 1, 0) >= 0) map[1 + (first >> 4)] = 1;
}
