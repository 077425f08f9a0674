#include "memory.h"

#include "guards.h"
#include "heap.h"
#include "layout.h"
#include "mappings.h"
#include "pagemap.h"
#include "pages.h"
#include "placement.h"
#include "shadow.h"
#include "sharer.h"
#include "store.h"

#define MAX_WRITABLE_BYTES (2ULL << 30)

enum {
  // Reading pagemap across a gap this small is cheaper than another system call.
  BRIDGED_BYTES = 128 * PAGE,
  STACK_STEP = 128 << 10,
};

static bool has_areas;

static bool is_file(const struct area *area) { return area->first.source == SOURCE_FILE; }

static refusal_code save_writable_areas(void) {
  size_t writable = 0;
  EACH_AREA(area, areas_all())
    if (area_may_be_dirty(area) && !area->is_guarded) writable += span_length(area->span);
  bool saved = writable <= MAX_WRITABLE_BYTES;
  EACH_AREA(area, areas_all()) {
    area->is_saved = area_may_be_dirty(area) && !area->is_guarded;
    if (area->is_saved) saved = saved && pages_save(area->span, is_file(area));
  }
  pagemap_close();
  return saved ? REFUSAL_NONE : REFUSAL_MEMORY;
}

static bool found_stack;

static bool note_stack(uintptr_t address, bool is_exclusive, bool is_file) {
  (void)address, (void)is_file;
  found_stack |= is_exclusive;
  return true;
}

// A sandbox may refuse pagemap, or answer with zeros.
static bool pagemap_works(void) {
  bool works = pagemap_visit(layout.stack, layout.stack.end, false, note_stack) && found_stack;
  pagemap_close();
  return works;
}

refusal_code memory_save(void) {
  if (!areas_prepare() || !pages_prepare()) return REFUSAL_MEMORY;
  if (!layout_save() || !pagemap_works()) return REFUSAL_PROC;
  if (!placement_learn()) return REFUSAL_STATE;
  heap_save();
  shadow_mark();
  refusal_code refusal = save_writable_areas();
  if (refusal) return refusal;
  has_areas = true;
  if (!areas_protect(areas_all())) return REFUSAL_MEMORY;
  return mappings_restore() ? REFUSAL_NONE : REFUSAL_MEMORY;
}

static bool follow_stack(void) {
  uintptr_t start = layout.stack.start;
  uint8_t resident = 0;
  while (SYS(mincore, start - PAGE, PAGE, &resident) == 0) start -= STACK_STEP;
  if (start == layout.stack.start) return true;
  struct span growth = {start, layout.stack.start};
  if (!areas_make_room() || !placement_is_free(growth)) return false;
  struct area stack = *areas_at(layout.stack.start);
  EACH_AREA(area, areas_cut(growth)) {
    stack.span = area->span;
    *area = stack;
  }
  layout.stack.start = start;
  return true;
}

static uintptr_t end_of_neighbours(const struct area *area) {
  uintptr_t end = area->span.end;
  for (area++; area < areas_all().end && area->span.start - end <= BRIDGED_BYTES; area++)
    if (area_may_be_dirty(area)) end = area->span.end;
  return end;
}

static bool find_dirty_pages(void) {
  bool found = follow_stack();
  uintptr_t ahead = 0;
  EACH_AREA(area, areas_all()) {
    if (!area_may_be_dirty(area)) continue;
    if (ahead < area->span.end) ahead = end_of_neighbours(area);
    found = found && pages_find_dirty(area->span, ahead, is_file(area));
  }
  pagemap_close();
  return found;
}

static void restore_pages(void) {
  struct span pending = {0};
  EACH_AREA(area, areas_all()) {
    if (!area_may_be_dirty(area)) continue;
    if (area->span.start != pending.end) {
      if (pending.start) pages_restore(pending);
      pending.start = area->span.start;
    }
    pending.end = area->span.end;
  }
  pages_restore(pending);
}

static bool cool_idle_pages(void) {
  if (!pages_sweep()) return true;
  if (pages_are_mostly_idle()) {
    if (!sharer_replace()) return false;
    pages_cool_all();
    return true;
  }
  return shadow_close_idle();
}

bool memory_restore(void) {
  guards_end_run();
  heap_restore();
  bool is_changed = mappings_are_changed();
  if (is_changed && !(shadow_keep_pieces_open() && mappings_open_for_restore())) return false;
  bool has_faulted = pages_have_faulted();
  if (has_faulted && !find_dirty_pages()) return false;
  restore_pages();
  if (has_faulted) pages_settle();
  return (!is_changed || mappings_restore()) && cool_idle_pages();
}

void memory_hand_back(void) {
  sharer_end();
  if (has_areas) {
    heap_hand_back();
    mappings_hand_back();
    guards_hand_back();
  }
  store_discard();
}
