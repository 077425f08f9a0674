#include "trace.h"

#include "system.h"

typedef uint64_t word_pair __attribute__((vector_size(16), may_alias));

size_t trace_gather(struct line *lines, size_t capacity) {
  size_t count = 0;
  for (size_t index = 0, end = ring->order.map_length / LINE_BYTES; index < end; index++) {
    const word_pair *words = (const word_pair *)(coverage_map + index * LINE_BYTES);
    word_pair hits = words[0] | words[1] | words[2] | words[3];
    if (!(hits[0] | hits[1]) || count++ >= capacity) continue;
    lines[count - 1].index = (uint32_t)index;
    MOVE_BYTES(lines[count - 1].counts, words, 0, LINE_BYTES);
  }
  return count;
}

void trace_scatter(const struct line *lines, size_t count) {
  for (size_t n = 0; n < count; n++)
    MOVE_BYTES(coverage_map + (size_t)lines[n].index * LINE_BYTES, lines[n].counts, 0, LINE_BYTES);
}
