#include "placement.h"

#include "areas.h"

static uintptr_t ceiling;
static bool aligns_multiples, aligns_others;

static uintptr_t probe(size_t length) {
  long address = SYS(mmap, 0, length, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (failed(address)) return 0;
  SYS(munmap, address, length);
  return (uintptr_t)address;
}

static bool probe_is_aligned(size_t length) {
  uintptr_t address = probe(length);
  return address && address % HUGE_PAGE == 0;
}

bool placement_learn(void) {
  // The first free page is the highest, so all is taken from there up to the ceiling.
  uintptr_t highest = probe(PAGE);
  if (!highest) return false;
  ceiling = highest + PAGE;
  for (const struct area *area = areas_at(ceiling); area < areas_all().end && area->now.source;
       area++)
    ceiling = area->span.end;
  // Two lengths each, since one may be aligned by chance.
  aligns_others = probe_is_aligned(HUGE_PAGE + PAGE) && probe_is_aligned(HUGE_PAGE + 2 * PAGE);
  uintptr_t unaligned = placement_find(HUGE_PAGE, false);
  aligns_multiples = aligns_others || (probe_is_aligned(HUGE_PAGE) && unaligned % HUGE_PAGE);
  return probe(HUGE_PAGE / 2) <= highest;
}

bool placement_is_free(struct span span) {
  if (span.end < span.start || span.end > ADDRESS_SPACE_END) return false;
  EACH_AREA(area, areas_touching(span))
    if (area->now.source) return false;
  return true;
}

bool placement_aligns(size_t length) {
  return length >= HUGE_PAGE && (length % HUGE_PAGE ? aligns_others : aligns_multiples);
}

uintptr_t placement_find(size_t length, bool is_aligned) {
  size_t needed = length + (is_aligned ? HUGE_PAGE : 0);
  uintptr_t gap_end = ceiling;
  // The first area is never free.
  for (const struct area *area = areas_at(ceiling - 1); area > areas_all().first; area--) {
    if (area->now.source) {
      gap_end = area->span.start;
    } else if (gap_end - area->span.start >= needed) {
      return (gap_end - length) & -(is_aligned ? HUGE_PAGE : PAGE);
    }
  }
  return 0;
}
