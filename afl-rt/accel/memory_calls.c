#include "memory_calls.h"

#include <errno.h>

#include "descriptors.h"
#include "guards.h"
#include "heap.h"
#include "input_file.h"
#include "mappings.h"
#include "page_copy.h"
#include "pagemap.h"
#include "pages.h"
#include "placement.h"
#include "rewind.h"

enum {
  ANY_PROTECTION = READ_WRITE | PROT_EXEC,
  PLACING_FLAGS = MAP_FIXED | MAP_FIXED_NOREPLACE,
  // These make no difference that the target could see.
  HINT_FLAGS = MAP_NORESERVE | MAP_STACK | MAP_POPULATE | MAP_DENYWRITE,
};

static struct span span_at(uintptr_t start, size_t length) {
  return (struct span){start, start + page_up(length)};
}

static bool answer_failure(struct call *call, long error) {
  return (error != -ENOMEM || mappings_are_unlimited()) && answer(call, error);
}

static long map_for_real(const struct call *call, uintptr_t address, int placing) {
  return SYS(mmap, address, SIZE(1), NUMBER(2), (NUMBER(3) & ~PLACING_FLAGS) | placing, NUMBER(4),
             SIZE(5));
}

// For a file, that depends on its file system.
static bool kernel_aligns(const struct call *call, size_t length) {
  if ((NUMBER(3) & (MAP_TYPE | MAP_ANONYMOUS)) == (MAP_PRIVATE | MAP_ANONYMOUS))
    return placement_aligns(length);
  if (length < HUGE_PAGE) return false;
  long address = map_for_real(call, 0, 0);
  if (!failed(address)) SYS(munmap, address, length);
  return address % HUGE_PAGE == 0;
}

static uintptr_t choose_address(const struct call *call, size_t length) {
  uintptr_t hint = page_down(SIZE(0));
  if (NUMBER(3) & PLACING_FLAGS) return SIZE(0);
  if (hint && placement_is_free(span_at(hint, length))) return hint;
  return placement_find(length, kernel_aligns(call, length));
}

// A fault during the run would cause a search for dirty pages, which costs more than these.
static long map_without_later_faults(const struct call *call, struct span span) {
  enum { MAX_POPULATED = 512 << 10 };
  bool populates = span_length(span) <= MAX_POPULATED && !pages_have_faulted();
  long address =
      map_for_real(call, span.start, MAP_FIXED_NOREPLACE | (populates ? MAP_POPULATE : 0));
  if (populates) pages_settle();
  return address;
}

static bool map_temporarily(struct call *call, struct span span) {
  // The kernel leaves the old mapping alone if it refuses the new one.
  bool replaces = !placement_is_free(span);
  if (replaces && !(NUMBER(3) & MAP_ANONYMOUS)) {
    long trial = map_for_real(call, 0, 0);
    if (failed(trial)) return answer_failure(call, trial);
    SYS(munmap, trial, SIZE(1));
  }
  if (!mappings_vacate(span)) return false;
  long address = map_without_later_faults(call, span);
  if (failed(address)) return !replaces && address != -EEXIST && answer_failure(call, address);
  bool is_private = (NUMBER(3) & MAP_TYPE) == MAP_PRIVATE;
  enum source own = NUMBER(3) & MAP_ANONYMOUS ? SOURCE_ANONYMOUS : SOURCE_FILE;
  mappings_add_temporary(span, (struct view){is_private ? own : SOURCE_SHARED, (uint8_t)NUMBER(2)});
  return answer(call, address);
}

static bool serve_mmap(struct call *call) {
  int flags = NUMBER(3) & ~(PLACING_FLAGS | HINT_FLAGS);
  if ((flags & ~(MAP_TYPE | MAP_ANONYMOUS)) || (NUMBER(2) & ~ANY_PROTECTION)) return false;
  if (!(flags & MAP_ANONYMOUS) && !descriptors_is_unrelated(NUMBER(4))) input_file_make_real();
  // The run can change the file with no further call.
  if (!(flags & MAP_ANONYMOUS) && flags != MAP_PRIVATE && (NUMBER(2) & PROT_WRITE))
    rewind_note_effect();
  // These can only fail.
  if (!SIZE(1) || SIZE(1) > ADDRESS_SPACE_END || SIZE(5) % PAGE) return forward(call);

  struct span span = span_at(choose_address(call, page_up(SIZE(1))), SIZE(1));
  if (!span.start && !(NUMBER(3) & PLACING_FLAGS)) return answer(call, -ENOMEM);
  if (!mappings_may_change(span)) return false;
  if ((NUMBER(3) & MAP_FIXED_NOREPLACE) && !placement_is_free(span)) return answer(call, -EEXIST);
  if (!guards_drop(span)) return false;
  if (flags != (MAP_PRIVATE | MAP_ANONYMOUS) || !mappings_can_keep(span))
    return map_temporarily(call, span);
  return mappings_keep(span, NUMBER(2)) && answer(call, (long)span.start);
}

static bool is_uniform(struct span span, struct view view) {
  EACH_AREA(area, areas_touching(span))
    if (area->now.source != view.source || area->now.protection != view.protection) return false;
  return true;
}

static bool remap_temporary(struct call *call, struct span old, struct span new, struct view view) {
  bool moves = new.start != old.start;
  if (!mappings_vacate(moves ? new : (struct span){old.end, new.end})) return false;
  int flags = moves ? MREMAP_MAYMOVE | MREMAP_FIXED : 0;
  long address = SYS(mremap, old.start, span_length(old), span_length(new), flags, new.start);
  if (failed(address)) return address == -ENOMEM && answer_failure(call, address);
  mappings_add_temporary(old, (struct view){SOURCE_NONE, PROT_NONE});
  mappings_add_temporary(new, view);
  return answer(call, address);
}

static bool copy_pages(struct span from, uintptr_t to) {
  bool are_tracked = true;
  EACH_AREA(area, areas_touching(from)) are_tracked &= area_is_tracked(area) && area->is_saved;
  if (are_tracked) return pages_copy(from, to);
  for (size_t at = 0; at < span_length(from); at += PAGE)
    restore_page_narrowly(pointer(to + at), pointer(from.start + at));
  return true;
}

static bool remap_by_copying(struct call *call, struct span old, struct span new) {
  bool moves = new.start != old.start;
  struct span added = moves ? new : (struct span){old.end, new.end};
  struct call map = {SYS_mmap,
                     .arguments = {(long)added.start, (long)span_length(added), READ_WRITE,
                                   MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1}};
  if (!serve_mmap(&map)) return false;
  if (failed(map.result)) return answer(call, map.result);
  return (!moves || (copy_pages(old, new.start) && mappings_unmap(old))) &&
         answer(call, (long)new.start);
}

static bool serve_mremap(struct call *call) {
  struct span old = span_at(SIZE(0), SIZE(1));
  struct span new = span_at(SIZE(0), SIZE(2));
  if ((NUMBER(3) & ~MREMAP_MAYMOVE) || !SIZE(2) || !mappings_may_change(old)) return false;
  if (SIZE(2) > ADDRESS_SPACE_END) return forward(call);
  if (guards_touch(old)) return false;
  struct view view = areas_at(old.start)->now;
  if (!view.source || !is_uniform(old, view)) return false;
  if (new.end <= old.end)
    return (new.end == old.end || mappings_unmap((struct span){new.end, old.end})) &&
           answer(call, (long)old.start);

  if (!placement_is_free((struct span){old.end, new.end})) {
    bool is_aligned = view.source == SOURCE_ANONYMOUS && placement_aligns(span_length(new));
    uintptr_t start = NUMBER(3) ? placement_find(span_length(new), is_aligned) : 0;
    if (!start) return answer(call, -ENOMEM);
    new = span_at(start, SIZE(2));
  }
  if (!mappings_may_change(new)) return false;
  if (mappings_are_temporary(old)) return remap_temporary(call, old, new, view);
  return view.source == SOURCE_ANONYMOUS && view.protection == READ_WRITE &&
         remap_by_copying(call, old, new);
}

static bool refuse_page(uintptr_t address, bool is_exclusive, bool is_file) {
  (void)address, (void)is_exclusive, (void)is_file;
  return false;
}

static bool is_unused_guard(const struct area *area) {
  if (area->now.source != SOURCE_ANONYMOUS || view_is_open(area->now)) return false;
  if (area_is_blank(area)) return true;
  bool is_unused = pagemap_visit(area->span, area->span.end, false, refuse_page);
  pagemap_close();
  return is_unused;
}

static bool serve_discard(struct span span) {
  const struct view data = {SOURCE_ANONYMOUS, READ_WRITE};
  // A thread discards its stack from the guard page up.
  const struct area *guard = areas_at(span.start);
  if (guard->span.end < span.end && is_unused_guard(guard)) span.start = guard->span.end;
  return mappings_may_change(span) && is_uniform(span, data) && mappings_can_keep(span) &&
         mappings_keep(span, READ_WRITE);
}

static bool serve_guard(struct call *call, struct span span) {
  const struct view data = {SOURCE_ANONYMOUS, READ_WRITE};
  // With no length, the kernel only says whether it knows guards.
  long knows = SYS(madvise, span.start, 0, GUARD_INSTALL);
  if (failed(knows)) return answer(call, knows);
  return mappings_may_change(span) && is_uniform(span, data) && guards_install(span) &&
         answer(call, 0);
}

static bool serve_madvise(struct call *call, struct span span) {
  if (!SIZE(1) || SIZE(0) % PAGE) return forward(call);
  if (!mappings_are_mapped(span)) return false;
  if (mappings_are_temporary(span)) return forward(call);
  switch (NUMBER(2)) {
    case MADV_NORMAL:
    case MADV_RANDOM:
    case MADV_SEQUENTIAL:
    case MADV_WILLNEED:
    case MADV_FREE:
    case MADV_HUGEPAGE:
    case MADV_NOHUGEPAGE:
    case MADV_DONTDUMP:
    case MADV_DODUMP:
      return answer(call, 0);
    case MADV_DONTNEED:
      return serve_discard(span) && answer(call, 0);
    case GUARD_INSTALL:
      return serve_guard(call, span);
    default:
      return false;
  }
}

bool memory_calls_serve(struct call *call) {
  struct span span = span_at(SIZE(0), SIZE(1));
  switch (call->number) {
    case SYS_brk:
      return answer(call, (long)heap_move_break(SIZE(0))) && call->result;
    case SYS_mmap:
      return serve_mmap(call);
    case SYS_mremap:
      return serve_mremap(call);
    case SYS_madvise:
      return serve_madvise(call, span);
    case SYS_munmap:
      if (!SIZE(1) || SIZE(0) % PAGE) return forward(call);
      return mappings_may_change(span) && guards_drop(span) && mappings_unmap(span) &&
             answer(call, 0);
    case SYS_mprotect:
      if (!SIZE(1) || SIZE(0) % PAGE) return forward(call);
      return !(NUMBER(2) & ~ANY_PROTECTION) && mappings_may_change(span) &&
             mappings_are_mapped(span) && !guards_touch(span) &&
             mappings_protect(span, NUMBER(2)) && answer(call, 0);
    default:
      return call->number == SYS_msync && mappings_are_mapped(span) && forward(call);
  }
}
