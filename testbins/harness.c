// A libFuzzer harness that aborts at the planted fault.
#include <stdlib.h>

#include "planted.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (reaches_fault(data, size)) abort();
  return 0;
}
