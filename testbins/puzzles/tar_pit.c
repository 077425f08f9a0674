// Inputs that start with 'T' hang unless their next eight bytes are just right. Others are fast.
#include <stdint.h>
#include <string.h>
#include <unistd.h>

static volatile unsigned sink;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size == 0 || data[0] != 'T') return 0;
  if (size != 9 || memcmp(data + 1, "-tar-pit", 8) != 0) {
    for (;;) pause();
  }
  sink = 1;
  return 0;
}
