// Reads the module's own image, to choose a map no larger than it needs.
#include <link.h>
#include <string.h>

#include "hooks.h"

// The linker puts this name on each module's first byte.
HIDDEN extern const ElfW(Ehdr) __ehdr_start;

static const ElfW(Phdr) * segments(void) {
  return (const ElfW(Phdr) *)((const uint8_t *)&__ehdr_start + __ehdr_start.e_phoff);
}

static const ElfW(Phdr) * first_segment(uint32_t type) {
  for (size_t index = 0; index < __ehdr_start.e_phnum; index++) {
    if (segments()[index].p_type == type) return &segments()[index];
  }
  return NULL;
}

// Where an address of the file is in memory.
static const uint8_t *loaded(uintptr_t address) {
  const ElfW(Phdr) *first = first_segment(PT_LOAD);
  return (const uint8_t *)&__ehdr_start + (address - (first ? first->p_vaddr : 0));
}

struct span __rfuzz_find_code(void) {
  for (size_t index = 0; index < __ehdr_start.e_phnum; index++) {
    const ElfW(Phdr) *segment = &segments()[index];
    struct span span = {loaded(segment->p_vaddr), segment->p_filesz};
    bool holds_us = (uintptr_t)__rfuzz_find_code - (uintptr_t)span.start < span.len;
    if (segment->p_type == PT_LOAD && holds_us) return span;
  }
  return (struct span){0};
}

bool __rfuzz_imports(const char *name) {
  const ElfW(Phdr) *dynamic = first_segment(PT_DYNAMIC);
  if (!dynamic) return false;
  uintptr_t names = 0;
  size_t len = 0;
  for (const ElfW(Dyn) *entry = (const void *)loaded(dynamic->p_vaddr); entry->d_tag; entry++) {
    if (entry->d_tag == DT_STRTAB) names = entry->d_un.d_ptr;
    if (entry->d_tag == DT_STRSZ) len = entry->d_un.d_val;
  }
  // glibc has relocated the entry, and musl has not.
  if (names >= (uintptr_t)&__ehdr_start) names -= (uintptr_t)loaded(0);
  return memmem(loaded(names), len, name, strlen(name) + 1) != NULL;
}

// Counts the instructions that are `lead`, of one or two bytes, and the distance to `address`.
// Gives 0 on processors whose code it cannot read.
size_t __rfuzz_count_uses(const char *lead, uintptr_t address) {
  size_t count = 0;
#if defined(__x86_64__) || defined(__i386__)
  if (!__rfuzz_code.start) return 0;
  int32_t distance;
  size_t lead_len = strlen(lead);
  const uint8_t *end = __rfuzz_code.start + __rfuzz_code.len - lead_len - sizeof distance;
  for (const uint8_t *at = __rfuzz_code.start; (at = memchr(at, lead[0], end - at)); at++) {
    memcpy(&distance, at + lead_len, sizeof distance);
    uintptr_t target = (uintptr_t)at + lead_len + sizeof distance + (uintptr_t)distance;
    count += target == address && at[lead_len - 1] == (uint8_t)lead[lead_len - 1];
  }
#else
  (void)lead;
  (void)address;
#endif
  return count;
}
