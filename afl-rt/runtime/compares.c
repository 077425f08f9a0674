// Logs the operands of a module's comparisons. Unless the fuzzer has asked for the log, each hook
// is one test and a return.
#include <string.h>

#include "compare_log.h"
#include "hooks.h"

#define LOGGING __builtin_expect(__rfuzz_module.compares != NULL, 0)
#define SLOW_PATH __attribute__((noinline, cold))

enum { RELATION_UNKNOWN = 0, RELATION_EQUAL = 1, RELATION_FLOAT = 8 };

// Counts a hit of a site, and gives the record for its operands.
NO_VECTORS static struct record *next_record(uint32_t site, struct site_header kind) {
  enum { MOST_HITS = 63 };
  struct compare_log *log = (struct compare_log *)__rfuzz_module.compares;
  site %= LOG_SITES;
  struct site_header before = log->headers[site];
  unsigned hit = before.is_memory == kind.is_memory ? before.hits : 0;
  if (hit > 0 && before.last_byte > kind.last_byte) kind.last_byte = before.last_byte;
  // Wrapping to zero would make a busy site look unused.
  kind.hits = hit < MOST_HITS ? hit + 1 : INTEGER_SLOTS;
  log->headers[site] = kind;
  return &log->rows[site][hit % (kind.is_memory ? MEMORY_SLOTS : INTEGER_SLOTS)];
}

NO_VECTORS static void log_number(uint32_t site, uint64_t left, uint64_t right, size_t width,
                                  int relation) {
  if (left == right) return;
  struct site_header kind = {.last_byte = width - 1, .relation = relation};
  struct record *record = next_record(site, kind);
  __builtin_memcpy(record->left, &left, sizeof left);
  __builtin_memcpy(record->right, &right, sizeof right);
}

SLOW_PATH static void log_integer(uint64_t left, uint64_t right, size_t width, uintptr_t caller) {
  log_number(site_of(caller), left, right, width, RELATION_UNKNOWN);
}

// The compiler passes a constant first; the log has it second.
#define INTEGER_HOOKS(width, type)                                         \
  void __sanitizer_cov_trace_cmp##width(type left, type right) {           \
    if (LOGGING) log_integer(left, right, width, CALLER);                  \
  }                                                                        \
  void __sanitizer_cov_trace_const_cmp##width(type constant, type value) { \
    if (LOGGING) log_integer(value, constant, width, CALLER);              \
  }

INTEGER_HOOKS(2, uint16_t)
INTEGER_HOOKS(4, uint32_t)
INTEGER_HOOKS(8, uint64_t)

// Single bytes fall to plain mutation sooner than to the log.
void __sanitizer_cov_trace_cmp1(void) {}
void __sanitizer_cov_trace_const_cmp1(void) {}

#define FLOAT_HOOK(name, type, bits_type)                                              \
  void name(type left, type right) {                                                   \
    if (!LOGGING) return;                                                              \
    union {                                                                            \
      type value;                                                                      \
      bits_type bits;                                                                  \
    } first = {left}, second = {right};                                                \
    log_number(site_of(CALLER), first.bits, second.bits, sizeof left, RELATION_FLOAT); \
  }

FLOAT_HOOK(__sanitizer_cov_trace_cmpf, float, uint32_t)
FLOAT_HOOK(__sanitizer_cov_trace_cmpd, double, uint64_t)

struct switch_table {
  uint64_t count;
  uint64_t bits;
  uint64_t cases[];
};

// Each case is a site of its own, so that a long switch does not overrun one row.
NO_VECTORS SLOW_PATH static void log_switch(uint64_t value, const struct switch_table *table,
                                            uintptr_t caller) {
  size_t width = (table->bits + 7) / 8;
  if (width < 2 || width > sizeof value) return;
  // gcc extends signed values.
  uint64_t mask = UINT64_MAX >> (8 * (sizeof value - width));
  for (uint32_t index = 0; index < table->count; index++) {
    uint64_t label = table->cases[index] & mask;
    log_number(site_of(caller) + index, value & mask, label, width, RELATION_EQUAL);
  }
}

void __sanitizer_cov_trace_switch(uint64_t value, const struct switch_table *table) {
  if (LOGGING) log_switch(value, table, CALLER);
}

// A probe passes whole registers, and a switch as width 0.
NO_VECTORS void __rfuzz_log_probe(uint64_t left, uint64_t right, size_t width, uintptr_t caller) {
  if (width == 0) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    log_switch(left, (const struct switch_table *)(uintptr_t)right, caller);
    return;
  }
  uint64_t mask = UINT64_MAX >> (8 * (sizeof left - width));
  log_number(site_of(caller), left & mask, right & mask, width, RELATION_UNKNOWN);
}

// Operands are read by plain loops, here and in `text`. A sanitizer checks libc's functions, and
// would blame the log for bytes that the comparison itself never reaches.
static uint8_t store_operand(uint8_t *to, const volatile uint8_t *from, size_t len) {
  size_t kept = len < OPERAND_LEN ? len : OPERAND_LEN;
  memset(to, 0, OPERAND_LEN);
  for (size_t at = 0; at < kept; at++) to[at] = from[at];
  return (uint8_t)kept;
}

SLOW_PATH static void log_bytes(struct span left, struct span right, uint8_t mark,
                                uintptr_t caller) {
  size_t longest = left.len > right.len ? left.len : right.len;
  if (left.len == 0 || right.len == 0) return;
  if (longest > OPERAND_LEN) longest = OPERAND_LEN;
  struct site_header kind = {.last_byte = longest - 1, .is_memory = 1};
  struct record *record = next_record(site_of(caller), kind);
  record->left_len = store_operand(record->left, left.start, left.len) | mark;
  record->right_len = store_operand(record->right, right.start, right.len) | mark;
}

static struct span bytes(const void *start, size_t len) { return (struct span){start, len}; }

// A string with its terminator, if that comes within the limit.
static struct span text(const volatile char *start, size_t limit) {
  size_t len = 0;
  while (len < limit && len < OPERAND_LEN) {
    if (start[len++] == '\0') break;
  }
  return bytes((const char *)start, len);
}

// The linker's --wrap sends the module's calls here. Weak, for programs that wrap these too.
#define WRAP(result, name, parameters, arguments, left, right, mark) \
  EXPORTED result __real_##name parameters;                          \
  WEAK result __wrap_##name parameters {                             \
    if (LOGGING) log_bytes(left, right, mark, CALLER);               \
    return __real_##name arguments;                                  \
  }

#define WRAP_MEMORY(name) \
  WRAP(int, name, (const void *a, const void *b, size_t n), (a, b, n), bytes(a, n), bytes(b, n), 0)
#define WRAP_TEXT(name)                                                                         \
  WRAP(int, name, (const char *a, const char *b), (a, b), text(a, SIZE_MAX), text(b, SIZE_MAX), \
       IS_TEXT)
#define WRAP_PREFIX(name)                                                                      \
  WRAP(int, name, (const char *a, const char *b, size_t n), (a, b, n), text(a, n), text(b, n), \
       IS_TEXT)
// A needle may be followed by anything, so it is logged without its terminator.
#define WRAP_SEARCH(name)                                                        \
  WRAP(char *, name, (const char *a, const char *b), (a, b), text(a, strlen(b)), \
       bytes(b, strlen(b)), 0)

WRAP_MEMORY(memcmp)
WRAP_MEMORY(bcmp)
WRAP_TEXT(strcmp)
WRAP_TEXT(strcasecmp)
WRAP_PREFIX(strncmp)
WRAP_PREFIX(strncasecmp)
WRAP_SEARCH(strstr)
WRAP_SEARCH(strcasestr)
WRAP(void *, memmem, (const void *a, size_t m, const void *b, size_t n), (a, m, b, n),
     bytes(a, m < n ? m : n), bytes(b, n), 0)

// libstdc++ keeps std::string::compare(const char *), which `string == "word"` calls, in its own
// library. It is done again here, since C programs have no such function to pass the call on to.
WEAK int __wrap__ZNKSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEE7compareEPKc(
    const struct span *string, const char *word) {
  size_t len = strlen(word);
  if (LOGGING)
    log_bytes(bytes(string->start, string->len + 1), bytes(word, len + 1), IS_TEXT, CALLER);
  int order = __real_memcmp(string->start, word, string->len < len ? string->len : len);
  return order ? order : (string->len > len) - (string->len < len);
}
