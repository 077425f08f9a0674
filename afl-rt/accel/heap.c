#include "heap.h"

#include <sys/mman.h>

#include "system.h"

// Zeroing more than this by hand would touch pages that the target may never use.
enum { ZEROED_BY_HAND = 256 << 10 };

static uintptr_t first_break, current_break;
// Page boundaries: the real break, the end of what is accessible, and its highest in this run.
static uintptr_t mapped_end, open_end, peak_end;
// Where this run's first growth ended.
static uintptr_t first_growth_end;

void heap_save(void) {
  first_break = current_break = (uintptr_t)SYS(brk, 0);
  mapped_end = open_end = peak_end = page_up(first_break);
}

static bool open_up_to(uintptr_t end) {
  if (end > mapped_end && (uintptr_t)SYS(brk, end) != end) return false;
  uintptr_t kept_end = lesser(end, mapped_end);
  mapped_end = greater(end, mapped_end);
  long result = 0;
  if (kept_end > open_end)
    result = SYS(mprotect, open_end, kept_end - open_end, PROT_READ | PROT_WRITE);
  if (end < open_end) result = SYS(mprotect, end, open_end - end, PROT_NONE);
  if (!failed(result)) open_end = end;
  return !failed(result);
}

// Memory that was given back and is now asked for again must read as zeros.
static void zero_reused(uintptr_t start, uintptr_t end) {
  if (start >= end) return;
  if (end - start <= ZEROED_BY_HAND || start < page_up(first_break)) {
    zero_bytes(pointer(start), end - start);
  } else {
    SYS(madvise, start, end - start, MADV_DONTNEED);
  }
}

uintptr_t heap_move_break(uintptr_t wanted) {
  if (!wanted) return current_break;
  uintptr_t end = page_up(wanted);
  uintptr_t floor = layout.heap_start ? layout.heap_start : first_break;
  if (wanted < floor || end < wanted || !open_up_to(end)) return 0;
  zero_reused(page_up(current_break), lesser(end, peak_end));
  peak_end = greater(end, peak_end);
  if (!first_growth_end) first_growth_end = end;
  current_break = wanted;
  return wanted;
}

struct heap_growth heap_open_for_restore(void) {
  open_up_to(greater(peak_end, open_end));
  return (struct heap_growth){{page_up(first_break), open_end}, mapped_end};
}

void heap_restore(void) {
  current_break = first_break;
  peak_end = page_up(first_break);
  // Nothing points into a heap that does not exist yet, so malloc's first piece can stay open.
  if (layout.heap_start) {
    open_up_to(peak_end);
  } else if (first_growth_end) {
    open_up_to(first_growth_end);
  }
  first_growth_end = 0;
}

void heap_hand_back(void) { SYS(brk, current_break); }
