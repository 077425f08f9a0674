// A persistent loop that aborts at the planted fault, but never on a process's first two inputs.
#include <stdlib.h>
#include <unistd.h>

#include "planted.h"

__AFL_FUZZ_INIT()

int main(void) {
  const uint8_t *data = __AFL_FUZZ_TESTCASE_BUF;
  for (unsigned earlier = 0; __AFL_LOOP(100000); earlier++) {
    if (reaches_fault(data, __AFL_FUZZ_TESTCASE_LEN) & (earlier >= 2)) abort();
  }
  return 0;
}
