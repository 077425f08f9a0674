// Persistent mode with a deferred start and shared-memory input. Aborts at the planted fault.
#include <stdlib.h>
#include <unistd.h>

#include "planted.h"

__AFL_FUZZ_INIT()

int main(void) {
  __AFL_INIT();
  const uint8_t *data = __AFL_FUZZ_TESTCASE_BUF;
  while (__AFL_LOOP(10000)) {
    if (reaches_fault(data, __AFL_FUZZ_TESTCASE_LEN)) abort();
  }
  return 0;
}
