// Entries that a fixed timeout, an unstable edge or a cut at the wrong place would make useless.
// The first argument picks one.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

static uint8_t input[4096];
static volatile unsigned sink;

// All that lies behind the first byte takes longer than the seed's timeout.
static void slow_part(void) {
  if (input[0] >> 4 != 'S' >> 4) return;
  usleep(30 * 1000);
  // A run that is cut off shows nothing of this, so it is not run again for longer.
  if (input[1] & 0x80) sink = 1;
  if ((input[1] & 0xc0) == 0xc0) abort();
}

#define LOOP(n)                                                                                 \
  _Pragma("nounroll") for (unsigned count = 3 + (noise[n] >> (noise[(n) + 8] & 7U)); count > 0; \
                           count--) sink += (n);

// With eight loops, two runs hardly ever agree, so calibration is sure to see them vary.
static void unstable_part(void) {
  uint8_t noise[16];
  if (getrandom(noise, sizeof noise, 0) != sizeof noise) return;
  LOOP(0) LOOP(1) LOOP(2) LOOP(3) LOOP(4) LOOP(5) LOOP(6) LOOP(7);
  if (input[0] == 'K') sink = 0;
}

// Only the end matters, and trimming never cuts an input's first block.
static void last_part(ssize_t length) {
  if (length >= 2 && !memcmp(input + length - 2, "ok", 2)) sink = 1;
}

int main(int argc, char **argv) {
  ssize_t length = read(STDIN_FILENO, input, sizeof input);
  if (argv[argc - 1][0] == 's') slow_part();
  if (argv[argc - 1][0] == 'u') unstable_part();
  if (argv[argc - 1][0] == 'l') last_part(length);
  return 0;
}
