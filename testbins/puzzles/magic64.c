// Crashes on a 64-bit value stored big-endian, which no run of luck can guess.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

// Worked out at run time, so that it is nowhere in the file.
static volatile uint64_t factor = 0x9e3779b97f4a7c15U;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  uint64_t value = 0;
  if (size < 4 + sizeof value) return 0;
  memcpy(&value, data + 4, sizeof value);
  if (__builtin_bswap64(value) == factor * 12345) abort();
  return 0;
}
