#include "shadow.h"

#include "areas.h"
#include "pages.h"
#include "store.h"
#include "threads.h"

#define TEBIBYTE (1UL << 40)

// ASan has a byte at this offset for every eight of the program's.
#define ASAN_OFFSET 0x7fff8000UL
static const struct span ASAN_SHADOW = {ASAN_OFFSET - PAGE, 0x10007fff8000};
// MSan's shadow and origins lie below and above the program.
static const struct span MSAN_SHADOWS[] = {{0x010000000000, 0x510000000000},
                                           {0x600000000000, 0x700000000000}};

enum { ASAN_SCALE = 8, HEAP_POISON = 0xfa, MAX_STEP = 16 << 20 };

static bool is_asan;

static bool is_anonymous_data(const struct area *area) {
  return area->first.source == SOURCE_ANONYMOUS && area->first.protection == READ_WRITE;
}

static bool lies_in(const struct area *area, struct span span) {
  return is_anonymous_data(area) && span_holds(span, area->span.start, area->span.end);
}

static void mark(struct span shadow) {
  EACH_AREA(area, areas_touching(shadow))
    if (lies_in(area, shadow)) area->is_shadow = area->is_guarded = true;
}

void shadow_mark(void) {
  bool has_shadow = false;
  EACH_AREA(area, areas_all())
    has_shadow |= is_anonymous_data(area) && span_length(area->span) >= TEBIBYTE;
  is_asan = has_shadow && lies_in(areas_at(ASAN_OFFSET), ASAN_SHADOW);
  if (is_asan) {
    mark(ASAN_SHADOW);
  } else if (has_shadow) {
    for (size_t n = 0; n < COUNT_OF(MSAN_SHADOWS); n++) mark(MSAN_SHADOWS[n]);
  }
}

bool shadow_is_writable(uintptr_t address) {
  const struct area *area = areas_at(address);
  return area->is_shadow && area->backing == BACKING_KEPT && (area->now.protection & PROT_WRITE);
}

bool shadow_open(uintptr_t address) {
  static struct span last;
  if (!areas_make_room()) return false;
  const struct area *hit = areas_at(address);
  // Another thread may have opened it while this one waited for the lock.
  if (!hit->is_guarded) return threads_exist();
  // The shadow of a large block is filled from its start to its end.
  size_t step = address == last.end ? lesser(2 * span_length(last), MAX_STEP) : 0;
  uintptr_t start = address & -CHUNK_BYTES;
  last = (struct span){greater(start, hit->span.start),
                       lesser(start + greater(step, CHUNK_BYTES), hit->span.end)};
  struct areas opened = areas_cut(last);
  opened.first->is_guarded = false;
  // Another thread may write to it as soon as it is open.
  return areas_save(opened.first) && areas_protect(opened);
}

static bool close_span(struct span span) {
  if (!areas_make_room()) return false;
  struct areas closed = areas_cut(span);
  EACH_AREA(area, closed) area->is_guarded = true;
  bool is_closed = areas_protect(closed);
  EACH_AREA(area, closed) area->is_stale = false;
  return is_closed;
}

bool shadow_close_idle(void) {
  for (uintptr_t at = 0; at < ADDRESS_SPACE_END;) {
    const struct area *area = areas_at(at);
    struct span rest = {at, area->span.end};
    at = rest.end;
    if (!area->is_shadow || area->is_guarded) continue;
    uintptr_t hot = pages_first_hot_chunk(rest);
    if (hot > rest.start && !close_span((struct span){rest.start, hot})) return false;
    at = lesser((hot & -CHUNK_BYTES) + CHUNK_BYTES, rest.end);
  }
  return true;
}

static uintptr_t shadow_of(uintptr_t address) { return address / ASAN_SCALE + ASAN_OFFSET; }

static bool is_new_first_piece(const struct area *area) {
  if (area->lingers || area->first.source != SOURCE_ANONYMOUS || area->first.protection ||
      area->backing != BACKING_KEPT || area->now.protection != READ_WRITE)
    return false;
  bool has_whole_shadow_pages = (area->span.start | area->span.end) % (ASAN_SCALE * PAGE) == 0;
  if (area[-1].protection || !has_whole_shadow_pages || span_length(area->span) > CHUNK_BYTES)
    return false;
  EACH_AREA(shadow,
            areas_touching((struct span){shadow_of(area->span.start), shadow_of(area->span.end)}))
    if (!shadow->is_shadow || !area_is_tracked(shadow) || shadow->protection != READ_WRITE)
      return false;
  // Only the allocator uses this poison, and it will put it on the piece whenever it maps it.
  return *(const uint8_t *)pointer(shadow_of(area->span.end - 1)) == HEAP_POISON;
}

static const uint8_t *poisoned_page(void) {
  static uint8_t *page;
  if (!page && (page = store_take(PAGE)))
    for (size_t at = 0; at < PAGE; at++) page[at] = HEAP_POISON;
  return page;
}

bool shadow_keep_pieces_open(void) {
  if (!is_asan) return true;
  EACH_AREA(area, areas_all()) {
    if (!is_new_first_piece(area)) continue;
    area->lingers = true;
    struct span shadow = {shadow_of(area->span.start), shadow_of(area->span.end)};
    if (!pages_redefine(shadow, poisoned_page())) return false;
  }
  return true;
}
