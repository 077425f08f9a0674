#include "depth.h"

#include "system.h"

enum {
  // A frame may hold a buffer that it never writes.
  LONGEST_GAP = 64 << 10,
  // Room for the frames of this file's own calls.
  OWN_FRAMES = 1024,
};

static uintptr_t top;

__attribute__((constructor)) static void find_top(void) {
  top = (uintptr_t)__builtin_frame_address(0) / PAGE * PAGE;
}

static uintptr_t lowest_written(void) {
  uintptr_t lowest = top;
  for (uintptr_t page = top - PAGE; lowest - page <= LONGEST_GAP; page -= PAGE) {
    // Reading past the stack's end would grow it.
    uint8_t state = 0;
    if (failed(SYS(mincore, page, PAGE, &state))) break;
    if (!(state & 1)) continue;
    const volatile uintptr_t *word = pointer(page), *end = word + PAGE / sizeof *word;
    while (word < end && !*word) word++;
    if (word < end) lowest = (uintptr_t)word;
  }
  return lowest;
}

void depth_reset(void) {
  uintptr_t dead = (uintptr_t)__builtin_frame_address(0) - OWN_FRAMES, lowest = lowest_written();
  // Otherwise this is another stack, and any part of the main one may be live.
  if (lowest < dead && dead < top + PAGE) zero_bytes(pointer(lowest), dead - lowest);
}

uint32_t depth_measure(void) { return (uint32_t)(top + PAGE - lowest_written()); }
