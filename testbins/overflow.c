// A libFuzzer harness that reads past a heap block at the planted fault: only ASan notices.
#include <stdlib.h>

#include "planted.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  static volatile size_t length = 4;
  if (!reaches_fault(data, size)) return 0;
  // Otherwise newer compilers know that the block holds zeros, and read nothing.
  uint8_t *volatile block = calloc(length, 1);
  if (block) planted_sink = block[length];
  free(block);
  return 0;
}
