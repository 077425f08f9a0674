// What the hooks of one module share.
#ifndef RFUZZ_HOOKS_H
#define RFUZZ_HOOKS_H

#include "module.h"

#define CALLER ((uintptr_t)__builtin_return_address(0))

// For all that a probe reaches: the code around it has live values in the vector registers.
#ifdef __x86_64__
#define NO_VECTORS __attribute__((target("no-sse")))
#else
#define NO_VECTORS
#endif

struct span {
  const uint8_t *start;
  size_t len;
};

HIDDEN extern struct module __rfuzz_module;
// The module's code; known once it has been measured.
HIDDEN extern struct span __rfuzz_code;

struct span __rfuzz_find_code(void);
bool __rfuzz_imports(const char *name);
size_t __rfuzz_count_uses(const char *lead, uintptr_t address);

void __rfuzz_turn_probes_on(void);
void __rfuzz_log_probe(uint64_t left, uint64_t right, size_t width, uintptr_t caller);

// Scatters a code address over 32 bits, in the same way wherever the module is loaded.
NO_VECTORS static inline uint32_t site_of(uintptr_t address) {
  enum { WITHIN_PAGE = 0xfff };
  uintptr_t offset = address - (uintptr_t)__rfuzz_code.start;
  // A tail call can name another module, where only the place within the page is fixed.
  if (offset >= __rfuzz_code.len) offset = address & WITHIN_PAGE;
  uint64_t scattered = (offset + __rfuzz_code.len) * UINT64_C(0x9e3779b97f4a7c15);
  // Edges combine two sites, and a bare product would keep equal distances equal.
  return (uint32_t)(scattered >> 32) ^ (uint32_t)(scattered >> 19);
}

#endif
