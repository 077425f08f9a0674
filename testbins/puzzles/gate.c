// Nothing is compared but one byte until that byte is right, so the seed's compare log is empty.
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

// The gate comes last, so that trimming leaves the magic value's bytes.
static volatile struct {
  uint64_t magic;
  uint8_t gate;
} input;

int main(void) {
  (void)!read(STDIN_FILENO, (void *)&input, sizeof input);
  if (input.gate != 'G') return 0;
  if (input.magic * 3 == 0x1122334455667788 * 3 + 6) abort();
  return 0;
}
