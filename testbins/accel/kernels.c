// Holds the accelerator's vector and portable kernels to plain definitions. Exits 0 if they agree.
#include <stdlib.h>
#include <string.h>

#ifdef __aarch64__
#include "../../afl-rt/accel/aarch64/novelty.c"
#else
#include "../../afl-rt/accel/x86_64/novelty.c"
#include "../../afl-rt/accel/x86_64/page_copy.c"
#endif

#define CHECK(condition) \
  if (!(condition)) abort()

enum { LONGEST = 1 << 18 };

static uint8_t trace[LONGEST], virgin[LONGEST], before[LONGEST];
static const uint8_t CLEAR[LONGEST];

static size_t below(size_t limit) { return (size_t)lrand48() % limit; }

static uint8_t bucket(uint8_t count) {
  static const uint8_t STARTS[] = {1, 2, 3, 4, 8, 16, 32, 128};
  uint8_t bit = 0;
  for (int n = 0; n < 8; n++)
    if (count >= STARTS[n]) bit = (uint8_t)(1 << n);
  return bit;
}

// Every bucket is virgin but those of this trace, and at times one of those too.
static void check_novelty(__typeof__(clear_unless_new) kernel, size_t length) {
  memset(trace, 0, length);
  for (size_t hits = below(length / 8); hits; hits--) trace[below(length)] = (uint8_t)below(256);
  size_t edge = below(length);
  trace[edge] = (uint8_t)(1 + below(255));
  for (size_t at = 0; at < length; at++) virgin[at] = (uint8_t)~bucket(trace[at]);
  bool is_new = below(2);
  if (is_new) virgin[edge] = bucket(trace[edge]);
  memcpy(before, trace, length);
  CHECK(kernel(trace, virgin, length) == !is_new);
  CHECK(memcmp(trace, is_new ? before : CLEAR, length) == 0);
}

#ifdef CAN_REWIND
static void check_restore(size_t changed) {
  static _Alignas(64) uint8_t page[PAGE];
  page[changed] = 1;
  CHECK(restore_page(page, ZERO_PAGE) && !page[changed] && !restore_page(page, ZERO_PAGE));
  page[changed] = 1;
  CHECK(restore_sse2((__m128i *)page, (const __m128i *)ZERO_PAGE) && !page[changed]);
}
#endif

static void check_copy(size_t length) {
  for (size_t at = 0; at <= length; at++) before[at] = (uint8_t)(1 + below(255));
  memset(trace, 0, length + 1);
  copy_bytes(trace, before, length);
  CHECK(memcmp(trace, before, length) == 0 && trace[length] == 0);
}

int main(void) {
  for (int round = 0; round < 8000; round++) {
    size_t length = round % 200 ? LINE * (1 + below(9)) : LONGEST;
    check_novelty(clear_unless_new, length);
#ifdef __x86_64__
    check_novelty(clear_unless_new_portable, length);
#endif
  }
#ifdef CAN_REWIND
  for (size_t at = 0; at < PAGE; at++) check_restore(at);
#endif
  for (size_t length = 0; length < 600; length++) check_copy(length);
  return 0;
}
