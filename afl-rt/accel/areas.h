// The whole address space as a sorted list. Each area has three states: what the target saw at the
// snapshot, what it sees now, and what the kernel has. Memory that the target has unmapped often
// stays with the kernel, closed to access, which spares the next run its page faults.
#pragma once

#include <sys/mman.h>

#include "system.h"

#pragma GCC visibility push(hidden)

#define ADDRESS_SPACE_END 0x7ffffffff000UL

enum { READ_WRITE = PROT_READ | PROT_WRITE };

enum source {
  SOURCE_NONE,
  SOURCE_ANONYMOUS,
  SOURCE_FILE,
  SOURCE_SHARED,
  // A run may not remap these two.
  SOURCE_STACK,
  SOURCE_SYSTEM,  // the kernel's or the library's
};

struct view {
  uint8_t source, protection;
};

enum backing {
  BACKING_NONE,
  BACKING_KEPT,       // outlives the run: the snapshot's mapping, or else anonymous memory
  BACKING_TEMPORARY,  // is unmapped when the run ends
};

struct area {
  struct span span;
  struct view first, now;
  uint16_t mapping;  // tells the snapshot's mappings apart
  uint8_t backing, protection;
  bool is_saved;
  bool is_stale;  // it may be dirty, though it is not writable now
  bool is_shadow;
  bool is_guarded;  // it is closed to writes until the first one
  bool lingers;     // it stays open while the target sees it closed
};

// Neighbours in the list. Any call that cuts or joins areas outdates this.
struct areas {
  struct area *first, *end;
};

#define EACH_AREA(name, list)                                 \
  for (struct areas each = (list); each.end; each.end = NULL) \
    for (struct area * (name) = each.first; (name) < each.end; (name)++)

bool areas_prepare(void);
// Call before a few cuts.
bool areas_make_room(void);
// Joins neighbours that are alike, if cuts have made the list much longer.
void areas_tidy(void);

struct areas areas_all(void);
struct area *areas_at(uintptr_t address);
struct areas areas_touching(struct span span);
// Gives areas that cover exactly `span`, which is not empty.
struct areas areas_cut(struct span span);

// Saves its pages, unless that has been done.
bool areas_save(struct area *area);
// Gives the kernel's mappings the protection that they should now have, and saves the pages of
// those that are writable for the first time.
bool areas_protect(struct areas list);
// Makes `span` the library's.
void areas_reserve(struct span span);

static inline bool view_is_open(struct view view) { return view.source && view.protection; }

// Whether its pages are restored.
static inline bool area_is_tracked(const struct area *area) {
  return area->backing == BACKING_KEPT && area->first.source != SOURCE_SHARED &&
         area->first.source != SOURCE_SYSTEM;
}

static inline bool area_may_be_dirty(const struct area *area) {
  return ((area->protection & PROT_WRITE) || area->is_stale) && area_is_tracked(area);
}

// Whether it is sure to hold only zeros.
static inline bool area_is_blank(const struct area *area) {
  return !area->first.source && area->backing == BACKING_KEPT && !area_may_be_dirty(area);
}

#pragma GCC visibility pop
