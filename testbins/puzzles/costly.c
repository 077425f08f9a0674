// Entries that a fixed timeout, an unstable edge or a cut at the wrong place would make useless.
// The first argument picks one.
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { AGREEING_RUNS = 6 };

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

// Each run adds a byte to this file. The first few runs agree, so a find's one repeat sees nothing.
static void unstable_part(const char *counter) {
  int file = open(counter, O_WRONLY | O_CREAT | O_APPEND, 0600);
  if (write(file, "+", 1) != 1) return;
  unsigned runs = (unsigned)lseek(file, 0, SEEK_CUR);
  close(file);
  unsigned rounds = 4U << ((runs >= AGREEING_RUNS) * (runs % 5));
#pragma nounroll
  for (unsigned round = 0; round < rounds; round++) sink += round;
  if (input[0] == 'K') sink = 0;
}

// Only the end matters, and trimming never cuts an input's first block.
static void last_part(ssize_t length) {
  if (length >= 2 && !memcmp(input + length - 2, "ok", 2)) sink = 1;
}

int main(int argc, char **argv) {
  ssize_t length = read(STDIN_FILENO, input, sizeof input);
  if (argc > 1 && argv[1][0] == 's') slow_part();
  if (argc > 2 && argv[1][0] == 'u') unstable_part(argv[2]);
  if (argc > 1 && argv[1][0] == 'l') last_part(length);
  if (argc > 1 && argv[1][0] == 'b' && length > 256) pause();
  return 0;
}
