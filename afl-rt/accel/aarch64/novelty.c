#include "../novelty.h"

#include <arm_neon.h>

#include "../buckets.h"
#include "../system.h"

enum { LINE = 64 };

static inline bool is_zero(uint8x16_t bytes) { return !vmaxvq_u32(vreinterpretq_u32_u8(bytes)); }

static inline bool line_is_hit(const uint8_t *line) {
  return !is_zero(vld1q_u8(line) | vld1q_u8(line + 16) | vld1q_u8(line + 32) | vld1q_u8(line + 48));
}

// An index past the table gives zero.
static inline uint8x16_t buckets(uint8x16_t counts) {
  return vqtbl1q_u8(vld1q_u8(LOW_BUCKETS), counts) |
         vqtbl1q_u8(vld1q_u8(HIGH_BUCKETS), vshrq_n_u8(counts, 4));
}

static bool clear_unless_new_neon(uint8_t *trace, const uint8_t *virgin, size_t length) {
  uint8x16_t news = vdupq_n_u8(0);
  size_t end_of_hits = 0;
  for (size_t line = 0; line < length; line += LINE) {
    if (!line_is_hit(trace + line)) continue;
    end_of_hits = line + LINE;
    for (size_t at = line; at < end_of_hits; at += sizeof news)
      news |= buckets(vld1q_u8(trace + at)) & vld1q_u8(virgin + at);
  }
  if (!is_zero(news)) return false;
  zero_bytes(trace, end_of_hits);
  return true;
}

bool (*clear_unless_new)(uint8_t *, const uint8_t *, size_t) = clear_unless_new_neon;
