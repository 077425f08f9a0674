#include "guards.h"

#include "mappings.h"

struct list {
  struct span spans[512];
  size_t count;
};

static struct list imitated, inherited;

static bool overlap(struct span a, struct span b) { return a.start < b.end && b.start < a.end; }

static bool touches(const struct list *list, struct span span) {
  for (size_t n = 0; n < list->count; n++)
    if (overlap(list->spans[n], span)) return true;
  return false;
}

bool guards_install(struct span span) {
  if (imitated.count == COUNT_OF(imitated.spans) || !mappings_can_keep(span) ||
      !mappings_keep(span, PROT_NONE))
    return false;
  imitated.spans[imitated.count++] = span;
  return true;
}

void guards_note_page(uintptr_t address) {
  struct span page = {address, address + PAGE};
  if (touches(&inherited, page)) return;
  if (inherited.count < COUNT_OF(inherited.spans)) {
    inherited.spans[inherited.count++] = page;
    return;
  }
  // To take too much for a guard only declines more runs.
  struct span *last = &inherited.spans[inherited.count - 1];
  *last = (struct span){lesser(last->start, page.start), greater(last->end, page.end)};
}

bool guards_touch(struct span span) {
  return touches(&imitated, span) || touches(&inherited, span);
}

bool guards_drop(struct span span) {
  if (touches(&inherited, span)) return false;
  for (const struct span *guard = imitated.spans; guard < imitated.spans + imitated.count; guard++)
    if (overlap(*guard, span) && !span_holds(span, guard->start, guard->end)) return false;
  for (size_t n = imitated.count; n--;)
    if (overlap(imitated.spans[n], span)) imitated.spans[n] = imitated.spans[--imitated.count];
  return true;
}

void guards_end_run(void) { imitated.count = 0; }

void guards_hand_back(void) {
  for (; imitated.count; imitated.count--) {
    struct span guard = imitated.spans[imitated.count - 1];
    if (SYS(madvise, guard.start, span_length(guard), GUARD_INSTALL) == 0)
      SYS(mprotect, guard.start, span_length(guard), READ_WRITE);
  }
}
