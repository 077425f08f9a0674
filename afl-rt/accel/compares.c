// Each hook is one jump through a pointer. It points at the next library's function, except
// during a logged run.
#include "compares.h"

#include "ring.h"
#include "symbols.h"
#include "system.h"

enum compare_kind { COMPARE_MEMORY, COMPARE_TEXT };

enum { SITE_SLOTS = 4096, HITS_PER_SITE = 255 };

static bool logging;
static uint32_t logged;
static uint8_t site_hits[SITE_SLOTS];

// libc stops at the first difference, so the rest of an operand need not even be mapped.
static uint8_t take_operand(uint8_t *to, const uint8_t *from, size_t limit, bool is_text) {
  size_t length = 0;
  for (; length < lesser(limit, OPERAND_BYTES); length++) {
    const uint8_t *byte = from + length;
    if (length && (uintptr_t)byte % PAGE == 0 && !is_readable(byte)) break;
    if (is_text && !*byte) break;
    to[length] = *byte;
  }
  return (uint8_t)length;
}

static void log_compare(const void *caller, enum compare_kind kind, const void *left,
                        size_t left_limit, const void *right, size_t right_limit) {
  uint32_t site = (uint32_t)(((uintptr_t)caller * 0x9e3779b97f4a7c15) >> 32);
  uint8_t *hits = &site_hits[site % SITE_SLOTS];
  if (!logging || *hits == HITS_PER_SITE || !left || !right) return;
  // Another thread may be here too.
  uint32_t slot = __atomic_fetch_add(&logged, 1, __ATOMIC_RELAXED);
  if (slot >= RING_RESULT_BYTES / sizeof(struct compare)) return;
  struct compare *entry = (struct compare *)ring->results + slot;
  entry->site = site;
  entry->hit = (*hits)++;
  entry->is_text = kind == COMPARE_TEXT;
  entry->lengths[0] = take_operand(entry->operands[0], left, left_limit, kind == COMPARE_TEXT);
  entry->lengths[1] = take_operand(entry->operands[1], right, right_limit, kind == COMPARE_TEXT);
  ring->report.result_bytes = (slot + 1) * sizeof *entry;
}

#define SPREAD(...) __VA_ARGS__

// A hook starts on its logging path, which copes with a call before the constructor.
#define HOOK(result, name, parameters, arguments, operands)                     \
  static result logged_##name parameters;                                       \
  static __typeof__(logged_##name) *next_##name, *route_##name = logged_##name; \
  static result logged_##name parameters {                                      \
    if (!next_##name) FIND_NEXT(next_##name, name);                             \
    log_compare(__builtin_return_address(0), SPREAD operands);                  \
    return next_##name arguments;                                               \
  }                                                                             \
  EXPORTED result name parameters { return route_##name arguments; }

#define MEMORY_HOOK(name) \
  HOOK(int, name, (const void *a, const void *b, size_t n), (a, b, n), (COMPARE_MEMORY, a, n, b, n))
#define TEXT_HOOK(result, name)                              \
  HOOK(result, name, (const char *a, const char *b), (a, b), \
       (COMPARE_TEXT, a, SIZE_MAX, b, SIZE_MAX))
#define BOUNDED_TEXT_HOOK(name) \
  HOOK(int, name, (const char *a, const char *b, size_t n), (a, b, n), (COMPARE_TEXT, a, n, b, n))

MEMORY_HOOK(memcmp)
MEMORY_HOOK(bcmp)
TEXT_HOOK(int, strcmp)
TEXT_HOOK(int, strcasecmp)
TEXT_HOOK(char *, strstr)
TEXT_HOOK(char *, strcasestr)
BOUNDED_TEXT_HOOK(strncmp)
BOUNDED_TEXT_HOOK(strncasecmp)
HOOK(void *, memmem, (const void *a, size_t m, const void *b, size_t n), (a, m, b, n),
     (COMPARE_MEMORY, a, lesser(m, n), b, n))

// What compilers call, from glibc 2.35 on, when only equality matters.
EXPORTED int __memcmpeq(const void *a, const void *b, size_t n) { return route_memcmp(a, b, n); }

#define EACH_HOOK(apply)                                                                    \
  apply(memcmp) apply(bcmp) apply(strcmp) apply(strcasecmp) apply(strstr) apply(strcasestr) \
      apply(strncmp) apply(strncasecmp) apply(memmem)

// Looking a function up costs more than a fast run, and would be repeated in every child.
__attribute__((constructor)) static void find_next_functions(void) {
#define FIND(name) route_##name = FIND_NEXT(next_##name, name);
  EACH_HOOK(FIND)
}

void compares_enable(bool enable) {
  if (!enable && !logging) return;
  logging = enable;
  logged = 0;
  zero_bytes(site_hits, sizeof site_hits);
#define ROUTE(name) route_##name = enable ? logged_##name : next_##name;
  EACH_HOOK(ROUTE)
}
