// Crashes on a 28-byte string that is built at run time and compared by libc.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { LENGTH = 28 };

static volatile unsigned step = 7;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  char secret[LENGTH + 1] = {0};
  char text[64] = {0};
  for (unsigned at = 0; at < LENGTH; at++) secret[at] = (char)('a' + at * step % 26);
  memcpy(text, data, size < sizeof text ? size : sizeof text - 1);
  if (strcmp(text, secret) == 0) abort();
  return 0;
}
