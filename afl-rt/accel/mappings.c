#include "mappings.h"

#include "layout.h"
#include "system.h"

// A span may have holes. Only the run's own later mappings can fill them.
static struct span spans[256];
static size_t count;

bool mappings_have_room(void) { return count < COUNT_OF(spans); }

bool mappings_own(uintptr_t start, size_t length) {
  for (size_t n = 0; n < count; n++)
    if (span_holds(spans[n], start, start + length)) return true;
  return false;
}

void mappings_add(uintptr_t start, size_t length) {
  if (!mappings_own(start, length)) spans[count++] = (struct span){start, page_up(start + length)};
}

void mappings_remove(uintptr_t start, size_t length) {
  struct span removed = {start, page_up(start + length)};
  for (size_t n = count; n-- > 0;)
    if (span_holds(removed, spans[n].start, spans[n].end)) spans[n] = spans[--count];
}

void mappings_restore(void) {
  for (; count; count--)
    SYS(munmap, spans[count - 1].start, spans[count - 1].end - spans[count - 1].start);
}
