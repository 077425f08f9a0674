// A persistent harness that crashes on "fire" only if the same process has seen "arm".
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

static bool is_armed;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size == 0) return 0;
  if (data[0] == 'a') is_armed = true;
  if (data[0] == 'f' && is_armed) abort();  // fault: fire
  return 0;
}
