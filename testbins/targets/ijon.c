// Aborts once most bits match a pattern. No edge shows progress: only IJON's maximum does.
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

// What AFL++'s IJON pass adds to a program.
uint32_t __afl_ijon_enabled = 1;
void ijon_max(uint32_t place, uint64_t value);

static void check(void) {
  uint64_t value = 0;
  if (read(STDIN_FILENO, &value, sizeof value) != sizeof value) return;
  int matching = __builtin_popcountll(value ^ 0x9e3779b97f4a7c15ULL);
  ijon_max(1, (uint64_t)matching);
  if (matching > 57) abort();
}

int main(void) {
#ifdef PERSISTENT
  while (__AFL_LOOP(10000)) check();
#else
  check();
#endif
  return 0;
}
