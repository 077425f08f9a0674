// Aborts once most bits match a pattern. No edge shows progress: only IJON's maximum does.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

// What AFL++'s IJON pass adds to a program.
// NOLINTNEXTLINE(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)
uint32_t __afl_ijon_enabled = 1;
void ijon_max(uint32_t place, uint64_t value);

int main(void) {
  uint64_t value = 0;
  if (fread(&value, sizeof value, 1, stdin) != 1) return 0;
  int matching = __builtin_popcountll(value ^ 0x9e3779b97f4a7c15ULL);
  ijon_max(1, (uint64_t)matching);
  if (matching > 57) abort();
  return 0;
}
