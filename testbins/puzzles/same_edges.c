// Two faults in one basic block, which no trace can tell apart.
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

// With AddressSanitizer, the byte after the block faults too.
#ifdef __has_feature
#if __has_feature(address_sanitizer)
#define STRAY 1
#endif
#endif
#ifndef STRAY
#define STRAY (1UL << 62)
#endif

int main(void) {
  uint8_t input[2] = {0};
  (void)!read(STDIN_FILENO, input, sizeof input);
#ifdef HARMLESS
  // For -w: the same inputs change only a hit count.
  unsigned rounds = 4U << ((input[0] >> 7) + 2 * (input[1] >> 7));
  for (volatile unsigned round = 0; round < rounds; round++) continue;
  return 0;
#endif
  volatile uint8_t *volatile block = malloc(1);
  block[STRAY * (input[0] >> 7)] = 1;
  block[STRAY * (input[1] >> 7)] = 2;
  free((void *)block);
  return 0;
}
