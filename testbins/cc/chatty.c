// A harness that tells what it is given, and rejects inputs that begin with a minus.
#include <stdint.h>
#include <stdio.h>

int LLVMFuzzerInitialize(const int *argc, char ***argv) {
  (void)argv;
  printf("initialised with %d\n", *argc - 1);
  return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  printf("got %zu %.*s\n", size, size < 8 ? (int)size : 8, (const char *)data);
  return size > 0 && data[0] == '-' ? -1 : 0;
}
