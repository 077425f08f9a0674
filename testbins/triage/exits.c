// A persistent harness that exits with 7 in three places, one of them only after "arm".
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static int is_armed;

static __attribute__((noinline)) void refuse(const char *why) {
  (void)fprintf(stderr, "%s\n", why);
  exit(7);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size == 0) return 0;
  if (data[0] == 'a') is_armed = 1;
  if (data[0] == 'f' && is_armed) refuse("fired");  // fault: fired
  if (data[0] == 'w') refuse("too wide");           // fault: wide
  if (data[0] == 't') refuse("too tall");           // fault: tall
  return 0;
}
