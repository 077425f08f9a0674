#include "../page_copy.h"

#include <immintrin.h>

#include "../novelty.h"
#include "../system.h"

// Most of a dirty page is unchanged, and comparing a block costs less than storing it.
enum { BLOCK = 256 };

__attribute__((aligned(64))) const uint8_t ZERO_PAGE[PAGE] = {0};

__attribute__((target("avx2"))) static bool restore_avx2(__m256i *page, const __m256i *original) {
  enum { WORDS = BLOCK / sizeof *page };
  bool differed = false;
  for (const __m256i *end = page + PAGE / sizeof *page; page < end;
       page += WORDS, original += WORDS) {
    __m256i changes = _mm256_setzero_si256();
#pragma GCC unroll 8
    for (int n = 0; n < WORDS; n++) changes |= page[n] ^ original[n];
    if (_mm256_testz_si256(changes, changes)) continue;
    differed = true;
#pragma GCC unroll 8
    for (int n = 0; n < WORDS; n++) page[n] = original[n];
  }
  return differed;
}

static bool restore_sse2(__m128i *page, const __m128i *original) {
  enum { WORDS = BLOCK / sizeof *page };
  bool differed = false;
  for (const __m128i *end = page + PAGE / sizeof *page; page < end;
       page += WORDS, original += WORDS) {
    __m128i changes = _mm_setzero_si128();
#pragma GCC unroll 16
    for (int n = 0; n < WORDS; n++) changes |= page[n] ^ original[n];
    if (!(changes[0] | changes[1])) continue;
    differed = true;
#pragma GCC unroll 16
    for (int n = 0; n < WORDS; n++) page[n] = original[n];
  }
  return differed;
}

bool restore_page_narrowly(uint8_t *page, const uint8_t *original) {
  return restore_sse2((__m128i *)page, (const __m128i *)original);
}

bool restore_page(uint8_t *page, const uint8_t *original) {
  if (cpu_has_avx2()) return restore_avx2((__m256i *)page, (const __m256i *)original);
  return restore_page_narrowly(page, original);
}

bool page_is_zero(const uint8_t *page) {
  const __m128i *words = (const __m128i *)page;
  for (size_t n = 0; n < PAGE / sizeof *words; n++)
    if (words[n][0] | words[n][1]) return false;
  return true;
}
