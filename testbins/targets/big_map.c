// Claims EDGES edges before the program's own, as a huge library would, then aborts at the fault.
#include <stdlib.h>

#include "planted.h"

#ifndef EDGES
#define EDGES 100000
#endif

void __sanitizer_cov_trace_pc_guard_init(uint32_t *start, uint32_t *stop);

static uint32_t guards[EDGES];

__attribute__((no_sanitize("coverage"))) static void claim_edges(void) {
  __sanitizer_cov_trace_pc_guard_init(guards, guards + EDGES);
}

__attribute__((used, section(".preinit_array"))) static void (*const first)(void) = claim_edges;

int main(int argc, char **argv) {
  if (input_reaches_fault(argc, argv)) abort();
  return 0;
}
