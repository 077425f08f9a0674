#include "areas.h"

#include "pagemap.h"
#include "pages.h"
#include "store.h"

enum { MAX_AREAS = 8192, SPARE_AREAS = 16 };

static struct areas all;
static size_t tidy_count;

static size_t count(void) { return (size_t)(all.end - all.first); }

bool areas_prepare(void) {
  all.first = store_take(MAX_AREAS * sizeof *all.first);
  if (!all.first) return false;
  all.first->span.end = ADDRESS_SPACE_END;
  all.end = all.first + 1;
  return true;
}

static bool same_view(struct view a, struct view b) {
  return a.source == b.source && a.protection == b.protection;
}

static bool are_alike(const struct area *a, const struct area *b) {
  return same_view(a->first, b->first) && same_view(a->now, b->now) && a->mapping == b->mapping &&
         a->backing == b->backing && a->protection == b->protection && a->is_saved == b->is_saved &&
         a->is_stale == b->is_stale && a->is_guarded == b->is_guarded && a->lingers == b->lingers;
}

static void join(void) {
  struct area *last = all.first;
  for (const struct area *area = last + 1; area < all.end; area++) {
    if (are_alike(last, area)) {
      last->span.end = area->span.end;
    } else {
      *++last = *area;
    }
  }
  all.end = last + 1;
  tidy_count = count();
}

bool areas_make_room(void) {
  if (count() + SPARE_AREAS > MAX_AREAS) join();
  return count() + SPARE_AREAS <= MAX_AREAS;
}

void areas_tidy(void) {
  if (count() > tidy_count + tidy_count / 2 + SPARE_AREAS) join();
}

struct areas areas_all(void) {
  return all;
}

struct area *areas_at(uintptr_t address) {
  struct area *area = all.first;
  for (size_t left = count(); left > 1; left -= left / 2)
    area += area[left / 2].span.start <= address ? left / 2 : 0;
  return area;
}

struct areas areas_touching(struct span span) {
  struct areas list = {.first = areas_at(span.start)};
  for (list.end = list.first + 1; list.end < all.end && list.end->span.start < span.end;)
    list.end++;
  return list;
}

static void split(struct area *area, uintptr_t address) {
  for (struct area *moved = all.end++; moved > area; moved--) moved[0] = moved[-1];
  area[0].span.end = area[1].span.start = address;
}

struct areas areas_cut(struct span span) {
  struct areas list = areas_touching(span);
  if (list.end[-1].span.end > span.end) split(list.end - 1, span.end);
  if (list.first->span.start < span.start) {
    split(list.first++, span.start);
    list.end++;
  }
  return list;
}

static uint8_t due_protection(const struct area *area) {
  if (area->backing != BACKING_KEPT) return area->now.protection;
  if (area->lingers) return READ_WRITE;
  return area->is_guarded ? area->now.protection & ~PROT_WRITE : area->now.protection;
}

bool areas_save(struct area *area) {
  if (area->is_saved) return true;
  area->is_saved = true;
  bool saved = pages_save(area->span, area->first.source == SOURCE_FILE);
  pagemap_close();
  return saved;
}

static bool note_protection(struct area *area, uint8_t protection) {
  area->is_stale =
      area->is_saved && area_may_be_dirty(area) && (area->is_stale || !(protection & PROT_WRITE));
  area->protection = protection;
  return !area_may_be_dirty(area) || areas_save(area);
}

bool areas_protect(struct areas list) {
  for (struct area *area = list.first; area < list.end; area++) {
    uint8_t due = due_protection(area);
    if (due == area->protection || !area->backing) continue;
    // One call serves all the neighbours that are to have the same.
    struct area *last = area;
    for (struct area *next = area + 1;
         next < list.end && next->backing && due_protection(next) == due; next++)
      if (next->protection != due) last = next;
    if (failed(SYS(mprotect, area->span.start, last->span.end - area->span.start, due)))
      return false;
    bool noted = true;
    for (; area <= last; area++) noted &= note_protection(area, due);
    if (!noted) return false;
    area = last;
  }
  return true;
}

void areas_reserve(struct span span) {
  const struct view own = {.source = SOURCE_SYSTEM};
  EACH_AREA(area, areas_cut(span)) *area = (struct area){area->span, .first = own, .now = own};
}
