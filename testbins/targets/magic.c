// Aborts behind a string and a 64-bit value that only a dictionary or compare logging can supply.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(void) {
  char data[64] = {0};
  if (fread(data, 1, sizeof data - 1, stdin) < 24) return 0;
  if (memcmp(data, "the magic header", 16) != 0) return 0;
#ifndef HEADER_ONLY
  uint64_t value = 0;
  memcpy(&value, data + 16, sizeof value);
  if (value != 0x1badb002deadc0deULL) return 0;
#endif
  abort();
}
