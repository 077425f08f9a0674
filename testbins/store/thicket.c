// Yields new paths and new crashes for a long time, so that a fuzzer is always saving something.
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

static volatile unsigned sink;

#define CASE(n) \
  case n:       \
    sink += n;  \
    sink ^= at; \
    break;
#define CASES_4(n) CASE(n) CASE(n + 1) CASE(n + 2) CASE(n + 3)
#define CASES_16(n) CASES_4(n) CASES_4(n + 4) CASES_4(n + 8) CASES_4(n + 12)
#define CASES_64(n) CASES_16(n) CASES_16(n + 16) CASES_16(n + 32) CASES_16(n + 48)
#define CASES_256(n) CASES_64(n) CASES_64(n + 64) CASES_64(n + 128) CASES_64(n + 192)

// Optimised, clang would merge the cases into one sum.
#ifdef __clang__
#pragma clang optimize off
#endif

static void visit(unsigned branch, unsigned at) {
  switch (branch) { CASES_256(0) CASES_256(256) CASES_256(512) CASES_256(768) default : break; }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  for (unsigned at = 0; at + 1 < size && at < 64; at += 2) {
    visit(data[at] | (data[at + 1] & 3U) << 8, at);
  }
  // The last byte decides, so a crash that was saved in part is no crash.
  if (size > 2 && data[size - 1] == 0xff) abort();
  return 0;
}
