// The library's harness.
#include <stddef.h>
#include <stdint.h>

void parse(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  parse(data, size);
  return 0;
}
