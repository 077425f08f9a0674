// Leaks on inputs that start with 0xf0 or more, with no edge to show it.
// With -DCACHE every input also keeps a block that stays reachable.
#include <stdint.h>
#include <stdlib.h>

void *volatile block;
void **volatile cache;

static void handle(const uint8_t *data, size_t size) {
#ifdef CACHE
  void **link = malloc(sizeof *link);
  *link = cache;
  cache = link;
#endif
  block = malloc(24);
  uintptr_t keeps = size && data[0] >= 0xf0;
  free((void *)((uintptr_t)block & (keeps - 1)));
  block = NULL;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  handle(data, size);
  return 0;
}
