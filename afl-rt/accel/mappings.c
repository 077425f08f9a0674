#include "mappings.h"

#include <sys/resource.h>

#include "pages.h"
#include "placement.h"
#include "threads.h"

static const struct view UNMAPPED = {SOURCE_NONE, PROT_NONE};
static const struct view ANONYMOUS_DATA = {SOURCE_ANONYMOUS, READ_WRITE};

// The parts of the snapshot that have made way for the run's own mappings.
static struct aside {
  struct span span;
  uintptr_t place;
  uint8_t protection;
  bool is_stale;
} asides[64];
static size_t aside_count;

static bool is_changed;

bool mappings_may_change(struct span span) {
  if (span.start % PAGE || span.start >= span.end || span.end > ADDRESS_SPACE_END ||
      !areas_make_room())
    return false;
  EACH_AREA(area, areas_touching(span))
    if (area->first.source >= SOURCE_STACK) return false;
  is_changed = true;
  return true;
}

bool mappings_are_mapped(struct span span) {
  EACH_AREA(area, areas_touching(span))
    if (!area->now.source) return false;
  return span.start <= span.end && span.end <= ADDRESS_SPACE_END;
}

bool mappings_are_temporary(struct span span) {
  EACH_AREA(area, areas_touching(span))
    if (area->backing != BACKING_TEMPORARY) return false;
  return true;
}

bool mappings_can_keep(struct span span) {
  EACH_AREA(area, areas_touching(span)) {
    bool is_anonymous = area->first.source == SOURCE_ANONYMOUS && area->backing == BACKING_KEPT;
    if (area->first.source && !is_anonymous) return false;
  }
  return span_length(span) <= MAX_KEPT_BYTES;
}

static bool is_unlimited(int resource) {
  struct rlimit limit = {0};
  return SYS(getrlimit, resource, &limit) == 0 && limit.rlim_cur == RLIM_INFINITY;
}

bool mappings_are_unlimited(void) { return is_unlimited(RLIMIT_AS) && is_unlimited(RLIMIT_DATA); }

static void note_backing(struct area *area, enum backing backing, uint8_t protection) {
  area->backing = (uint8_t)backing;
  area->protection = protection;
  area->is_stale = false;
  if (!area->first.source) area->is_saved = backing == BACKING_KEPT;
}

static bool release(struct area *area) {
  if (failed(SYS(munmap, area->span.start, span_length(area->span)))) return false;
  if (area->backing == BACKING_KEPT) pages_forget(area->span);
  note_backing(area, BACKING_NONE, PROT_NONE);
  return true;
}

static bool back_with_zeros(struct area *area) {
  if (area->backing == BACKING_TEMPORARY && !release(area)) return false;
  if (failed(SYS(mmap, area->span.start, span_length(area->span), READ_WRITE,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0)))
    return false;
  note_backing(area, BACKING_KEPT, READ_WRITE);
  return true;
}

static bool open_and_zero(struct areas list) {
  EACH_AREA(area, list) {
    area->is_stale = area_may_be_dirty(area) && (view_is_open(area->now) || !area->lingers);
    if (area->backing != BACKING_KEPT && !back_with_zeros(area)) return false;
    area->now = ANONYMOUS_DATA;
    area->is_guarded = false;
  }
  if (!areas_protect(list)) return false;
  EACH_AREA(area, list) {
    if ((area->is_stale || area->first.source) && !pages_zero(area->span, area->is_stale))
      return false;
    area->is_stale = false;
  }
  return true;
}

bool mappings_keep(struct span span, int protection) {
  struct areas list = areas_cut(span);
  if (protection == READ_WRITE) return open_and_zero(list);
  bool are_blank = true;
  EACH_AREA(area, list) are_blank &= area_is_blank(area);
  if (!are_blank && !open_and_zero(list)) return false;
  EACH_AREA(area, list) area->now.source = SOURCE_ANONYMOUS;
  if (!mappings_protect(span, protection)) return false;
  // A zeroed page is dirty only where the snapshot has something else.
  EACH_AREA(area, list) area->is_stale = area->is_stale && area->first.source;
  return true;
}

void mappings_adopt(struct span span) {
  EACH_AREA(area, areas_cut(span)) note_backing(area, BACKING_KEPT, READ_WRITE);
}

static bool move(uintptr_t from, size_t length, uintptr_t to) {
  return !failed(SYS(mremap, from, length, length, MREMAP_MAYMOVE | MREMAP_FIXED, to));
}

static bool set_aside(struct area *area) {
  const struct aside *last = aside_count ? &asides[aside_count - 1] : NULL;
  uintptr_t place = last ? last->place + span_length(last->span) + PAGE : ASIDE_ADDRESS;
  // At the same offset in a huge page, the kernel moves whole page tables.
  place += (area->span.start - place) % HUGE_PAGE;
  size_t length = span_length(area->span);
  if (aside_count == COUNT_OF(asides) || place + length > OWN_ADDRESSES_END ||
      !move(area->span.start, length, place))
    return false;
  asides[aside_count++] = (struct aside){area->span, place, area->protection, area->is_stale};
  note_backing(area, BACKING_NONE, PROT_NONE);
  return true;
}

bool mappings_vacate(struct span span) {
  EACH_AREA(area, areas_cut(span)) {
    bool is_snapshots = area->first.source && area->backing == BACKING_KEPT;
    if (area->backing && !(is_snapshots ? set_aside(area) : release(area))) return false;
    area->now = UNMAPPED;
    area->lingers = false;
  }
  return true;
}

void mappings_add_temporary(struct span span, struct view view) {
  EACH_AREA(area, areas_cut(span)) {
    note_backing(area, view.source ? BACKING_TEMPORARY : BACKING_NONE, view.protection);
    area->now = view;
  }
}

// Cleaned while it is still open, it need not be opened again when the run ends. But another
// thread could write to it before it closes.
static bool is_cleaned_at_once(const struct area *area) {
  return !threads_exist() && !area->first.source && area->backing == BACKING_KEPT &&
         (area->protection & PROT_WRITE);
}

// Closing a mapping takes time for each page in use, and moving it for each page table.
static bool is_faster_to_move(const struct area *area) {
  return area->first.source == SOURCE_FILE && area->backing == BACKING_KEPT &&
         span_length(area->span) >= 2 * HUGE_PAGE && aside_count < COUNT_OF(asides) / 2;
}

bool mappings_unmap(struct span span) {
  struct areas list = areas_cut(span);
  bool are_clean = true;
  EACH_AREA(area, list) {
    if (area->backing == BACKING_TEMPORARY && !release(area)) return false;
    // If that fails, it is closed.
    if (is_faster_to_move(area)) set_aside(area);
    if (is_cleaned_at_once(area)) {
      if (!pages_zero(area->span, true)) return false;
    } else if (area_may_be_dirty(area)) {
      are_clean = false;
    }
    area->now = UNMAPPED;
    area->lingers = false;
  }
  if (!areas_protect(list)) return false;
  EACH_AREA(area, list) area->is_stale &= !are_clean;
  return true;
}

bool mappings_protect(struct span span, int protection) {
  struct areas list = areas_cut(span);
  EACH_AREA(area, list) {
    // Such an area is searched for dirty pages from then on.
    bool is_new = (protection & PROT_WRITE) && area_is_tracked(area) && !area->is_saved;
    if (is_new && !area->is_guarded && span_length(area->span) > MAX_KEPT_BYTES) return false;
  }
  EACH_AREA(area, list) {
    area->now.protection = (uint8_t)protection;
    area->lingers = false;
  }
  return areas_protect(list);
}

bool mappings_are_changed(void) { return is_changed; }

static bool bring_back(const struct aside *aside) {
  if (!areas_make_room() || !move(aside->place, span_length(aside->span), aside->span.start))
    return false;
  EACH_AREA(area, areas_cut(aside->span)) {
    note_backing(area, BACKING_KEPT, aside->protection);
    area->is_stale = aside->is_stale;
  }
  return true;
}

bool mappings_open_for_restore(void) {
  EACH_AREA(area, areas_all())
    if (area->backing == BACKING_TEMPORARY && !release(area)) return false;
  for (; aside_count; aside_count--)
    if (!bring_back(&asides[aside_count - 1])) return false;
  EACH_AREA(area, areas_all()) {
    bool needs_opening = area_may_be_dirty(area) && !(area->first.protection & PROT_WRITE);
    area->now = needs_opening ? ANONYMOUS_DATA : area->first;
  }
  return areas_protect(areas_all());
}

bool mappings_restore(void) {
  EACH_AREA(area, areas_all()) area->now = area->first;
  bool is_restored = areas_protect(areas_all());
  EACH_AREA(area, areas_all()) area->is_stale = false;
  areas_tidy();
  is_changed = false;
  return is_restored;
}

void mappings_hand_back(void) {
  EACH_AREA(area, areas_all()) {
    if (area->backing && !area->now.source) release(area);
    area->lingers = area->is_guarded = false;
    area->is_saved = true;
  }
  // One by one, since the call that is being handed back may have asked for what it cannot have.
  EACH_AREA(area, areas_all()) areas_protect((struct areas){area, area + 1});
}
