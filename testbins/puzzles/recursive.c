// A harness whose stack overflows only on some hundred kilobytes of "([".
#include <stddef.h>
#include <stdint.h>

static volatile unsigned sink;

__attribute__((noinline)) static void descend(const uint8_t *text, size_t size) {
  volatile uint8_t frame[32] = {(uint8_t)size};
  if (size >= 2 && text[0] == '(' && text[1] == '[') descend(text + 2, size - 2);
  sink = frame[0];
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  descend(data, size);
  return 0;
}
