// A harness that aborts on two strings that only libc's compares give away. They are worked out
// as it runs, so that no dictionary can have them. With -DOVERRUN it compares past their end.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

static volatile char first_letter = 'a';

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  char secret[25] = {0};
  char text[25] = {0};
  for (int n = 0; n < 24; n++) secret[n] = (char)(first_letter + n * 7 % 26);
#ifdef OVERRUN
  if (size > 4) return memcmp(text, secret, sizeof text + 1) == 2;
#endif
  if (size < 24) return 0;
  memcpy(text, data, 24);
  if (memcmp(data, secret, 12) == 0 && strcmp(text + 12, secret + 12) == 0) abort();
  return 0;
}
