// A harness that keeps state between inputs, which makes two functions unstable.
#include <stddef.h>
#include <stdint.h>

static volatile int sink;
static unsigned runs;

__attribute__((noinline)) static void set_up(void) {
  sink = 1;  // once
}

__attribute__((noinline)) static void flush(void) {
  if (runs % 2) {
    sink = 2;  // odd runs
  }
}

__attribute__((noinline)) static void spin(void) {
  for (unsigned turn = 0; turn <= runs % 3 * 10; turn++) {
    sink = 3;  // turns
  }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (runs++ == 0) set_up();
  if (size < 5) {
    sink = 4;  // short
    return 0;
  }
  sink = data[0];  // steady
  flush();
  spin();
  return 0;
}
