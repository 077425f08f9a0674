#include "../novelty.h"

#include <immintrin.h>

#include "../buckets.h"
#include "../system.h"

#define AVX2 __attribute__((target("avx2")))

enum { LINE = 64, LISTED_LINES = 1024 };

bool (*clear_unless_new)(uint8_t *trace, const uint8_t *virgin, size_t length);

static bool clear_unless_new_portable(uint8_t *trace, const uint8_t *virgin, size_t length) {
  for (size_t word = 0; word < length; word += sizeof(uint64_t)) {
    uint64_t counts = 0;
    MOVE_BYTES(&counts, trace + word, 0, sizeof counts);
    for (size_t at = word; counts; at++, counts >>= 8) {
      uint8_t count = (uint8_t)counts;
      if ((count < 16 ? LOW_BUCKETS[count] : HIGH_BUCKETS[count >> 4]) & virgin[at]) return false;
    }
  }
  zero_bytes(trace, length);
  return true;
}

AVX2 static inline __m256i load(const uint8_t *bytes) {
  return _mm256_loadu_si256((const __m256i *)bytes);
}

AVX2 static inline __m256i look_up(const uint8_t *table, __m256i nibbles) {
  __m256i entries = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)table));
  return _mm256_shuffle_epi8(entries, _mm256_and_si256(nibbles, _mm256_set1_epi8(15)));
}

AVX2 static inline __m256i virgin_buckets(const uint8_t *trace, const uint8_t *virgin) {
  __m256i counts = load(trace);
  __m256i buckets = _mm256_max_epu8(look_up(LOW_BUCKETS, counts),
                                    look_up(HIGH_BUCKETS, _mm256_srli_epi16(counts, 4)));
  return _mm256_and_si256(buckets, load(virgin));
}

AVX2 static inline bool line_is_hit(const uint8_t *line) {
  __m256i counts = _mm256_or_si256(load(line), load(line + 32));
  return !_mm256_testz_si256(counts, counts);
}

AVX2 static inline __m256i add_line(__m256i news, const uint8_t *trace, const uint8_t *virgin) {
  news = _mm256_or_si256(news, virgin_buckets(trace, virgin));
  return _mm256_or_si256(news, virgin_buckets(trace + 32, virgin + 32));
}

AVX2 static bool clear_dense_unless_new(uint8_t *trace, const uint8_t *virgin, size_t length) {
  __m256i news = _mm256_setzero_si256();
  for (size_t at = 0; at < length; at += LINE) news = add_line(news, trace + at, virgin + at);
  if (!_mm256_testz_si256(news, news)) return false;
  zero_bytes(trace, length);
  return true;
}

// Which lines are hit changes from input to input, so they are listed without a branch on each.
AVX2 static bool clear_unless_new_avx2(uint8_t *trace, const uint8_t *virgin, size_t length) {
  static uint32_t hit[2 * LISTED_LINES];
  size_t hits = 0;
  for (size_t at = 0; at < length;) {
    if (UNLIKELY(hits > LISTED_LINES)) return clear_dense_unless_new(trace, virgin, length);
    size_t end = lesser(length, at + (size_t)LISTED_LINES * LINE);
#pragma GCC unroll 4
    for (; at < end; at += LINE) {
      hit[hits] = (uint32_t)at;
      hits += line_is_hit(trace + at);
    }
  }
  __m256i news = _mm256_setzero_si256();
  for (size_t n = 0; n < hits; n++) news = add_line(news, trace + hit[n], virgin + hit[n]);
  if (!_mm256_testz_si256(news, news)) return false;
  for (size_t n = 0; n < hits; n++) {
    __m256i *line = (__m256i *)(trace + hit[n]);
    _mm256_storeu_si256(line, _mm256_setzero_si256());
    _mm256_storeu_si256(line + 1, _mm256_setzero_si256());
  }
  return true;
}

// CPUID traps in a virtual machine, so the forkserver asks once for all its children.
static bool has_avx2;

__attribute__((constructor)) static void detect_cpu(void) {
  __builtin_cpu_init();
  has_avx2 = __builtin_cpu_supports("avx2");
  clear_unless_new = has_avx2 ? clear_unless_new_avx2 : clear_unless_new_portable;
}

bool cpu_has_avx2(void) { return has_avx2; }
