// Crashes on a nine-digit number written as text.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

static volatile long third = 263748519;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  char text[64] = {0};
  memcpy(text, data, size < sizeof text ? size : sizeof text - 1);
  const char *sign = strchr(text, '=');
  if (sign && strtol(sign + 1, NULL, 10) == 3 * third) abort();
  return 0;
}
