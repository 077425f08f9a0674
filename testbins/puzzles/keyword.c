// Crashes on a keyword that lies in read-only data, and that no logged compare gives away.
#include <stdint.h>
#include <stdlib.h>

static const char *volatile keyword = "TRANSMOGRIFY";

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  enum { LENGTH = 12 };
  if (size < LENGTH) return 0;
  const char *wanted = keyword;
  unsigned differences = 0;
  for (size_t at = 0; at < LENGTH; at++) differences |= data[at] ^ (uint8_t)wanted[at];
  if (differences == 0) abort();
  return 0;
}
