// Runs 64 loops a random number of times each, whatever the input.
#include <stdint.h>
#include <sys/random.h>

static volatile unsigned sink;

#define LOOP(n) \
  for (unsigned count = noise[n] >> (noise[n] & 7U); count > 0; count--) sink += (n);
#define LOOP4(n) LOOP(n) LOOP((n) + 1) LOOP((n) + 2) LOOP((n) + 3)
#define LOOP16(n) LOOP4(n) LOOP4((n) + 4) LOOP4((n) + 8) LOOP4((n) + 12)

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  uint8_t noise[64];
  if (getrandom(noise, sizeof noise, 0) != sizeof noise) return 0;
  LOOP16(0) LOOP16(16) LOOP16(32) LOOP16(48) if (size > 0 && data[0] > 0x7f) sink = 0;
  return 0;
}
