// Crashes on a 64-bit value that is compared only as itself plus a key.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

// Volatile, or the compiler would move the key to the other side.
static volatile uint64_t key = 0x9e3779b97f4a7c15U;
static volatile uint64_t goal = 0xc2b2ae3d27d4eb4fU;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  uint64_t value = 0;
  if (size < sizeof value) return 0;
  memcpy(&value, data, sizeof value);
  volatile uint64_t disguised = value + key;
  if (disguised == goal) abort();
  return 0;
}
