#include "heap.h"

#include "layout.h"
#include "mappings.h"
#include "placement.h"

static uintptr_t first_break, current_break;
// Page boundaries: the real break, and the end of the first growth of this run and of the last.
static uintptr_t mapped_end, first_growth_end, lingering_end;

void heap_save(void) {
  first_break = current_break = (uintptr_t)SYS(brk, 0);
  mapped_end = page_up(first_break);
}

static bool shrink(struct span span) { return mappings_may_change(span) && mappings_unmap(span); }

static bool grow(struct span span) {
  // The kernel leaves a free page after the heap.
  if (!placement_is_free((struct span){span.start, span.end + PAGE}) ||
      !mappings_may_change(span) || !mappings_can_keep(span))
    return false;
  if (span.end > mapped_end) {
    if ((uintptr_t)SYS(brk, span.end) != span.end) return false;
    mappings_adopt((struct span){mapped_end, span.end});
    mapped_end = span.end;
  }
  if (!first_growth_end) {
    first_growth_end = span.end;
    if (lingering_end > span.end && !shrink((struct span){span.end, lingering_end})) return false;
  }
  return mappings_keep(span, READ_WRITE);
}

// malloc asks for this when mmap has refused it a huge block.
static bool is_refused(uintptr_t wanted) {
  long real_break = SYS(brk, 0);
  if (SYS(brk, wanted) == real_break) return mappings_are_unlimited();
  SYS(brk, real_break);
  return false;
}

uintptr_t heap_move_break(uintptr_t wanted) {
  if (!wanted) return current_break;
  uintptr_t old_end = page_up(current_break);
  uintptr_t end = page_up(wanted);
  uintptr_t floor = layout.heap_start ? layout.heap_start : first_break;
  if (wanted < floor || end < wanted) return 0;
  if (end > mapped_end + MAX_KEPT_BYTES) return is_refused(wanted) ? current_break : 0;
  if (end > old_end && !grow((struct span){old_end, end})) return 0;
  if (end < old_end && !shrink((struct span){end, old_end})) return 0;
  return current_break = wanted;
}

void heap_restore(void) {
  // Nothing points into a heap that does not exist yet, so malloc's first piece can stay open.
  if (!layout.heap_start && first_growth_end && areas_make_room()) {
    lingering_end = first_growth_end;
    EACH_AREA(area, areas_cut((struct span){page_up(first_break), lingering_end}))
      area->lingers = area->backing == BACKING_KEPT;
  }
  current_break = first_break;
  first_growth_end = 0;
}

void heap_hand_back(void) { SYS(brk, current_break); }
