// A library whose fault only a logged integer compare leads to.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

void parse(const uint8_t *data, size_t size) {
  uint64_t word;
  if (size < sizeof word) return;
  memcpy(&word, data, sizeof word);
  if (word == 0x5eed0fc0ffee1234) abort();
}
