// Reads one byte past its input at the planted fault.
#include "../planted.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (reaches_fault(data, size)) planted_sink = data[size];
  return 0;
}
