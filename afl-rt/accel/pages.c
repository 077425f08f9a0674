#include "pages.h"

#include <sys/mman.h>

#include "page_copy.h"
#include "pagemap.h"
#include "store.h"
#include "threads.h"

enum {
  CHUNK_PAGES = CHUNK_BYTES / PAGE,
  MAX_CHUNKS = 16384,
  // Past this, even the pages that the last run wrote are given back.
  MAX_HOT_PAGES = 32768,
  // In checks of a clean page: what a scan costs, a fault, and sharing a page anew.
  SCAN_COST = 8192,
  FAULT_COST = 32,
  SHARING_COST = 128,
  ENTRIES_PER_CHECK = 16,
};

// Each mask has a bit for each page.
struct chunk {
  uintptr_t start;
  uint64_t hot;
  uint64_t saved;  // the store has the only copy, so the kernel cannot bring the page back
  // Found dirty, and found clean, since the last sweep.
  uint64_t written, unwritten;
  const uint8_t **originals;  // null, like each entry, stands for zeros
};

// In order of address.
static struct chunk *chunks, *chunks_end;
static size_t hot_count, saved_count;
static long faults_seen = -1;
static size_t clean_checks, clean_checks_in_run, idle_checks;

static size_t count_bits(uint64_t mask) { return (size_t)__builtin_popcountll(mask); }
static size_t index_of(uintptr_t address) { return address / PAGE % CHUNK_PAGES; }
static uint64_t bit_of(uintptr_t address) { return 1ULL << index_of(address); }

// The pages of a chunk that lie in a span which overlaps it.
static uint64_t mask_of(const struct chunk *chunk, struct span span) {
  uint64_t mask = span.start > chunk->start ? -bit_of(span.start) : ~0ULL;
  return span.end < chunk->start + CHUNK_BYTES ? mask & (bit_of(span.end) - 1) : mask;
}

// The first chunk that ends after `address`. Most calls come in order, so a guess is tried first.
static struct chunk *seek(uintptr_t address) {
  static struct chunk *guess;
  uintptr_t start = address & -CHUNK_BYTES;
  for (int tries = 0; guess && tries < 3 && guess < chunks_end; tries++, guess++)
    if (guess->start == start) return guess;
  guess = chunks;
  for (size_t count = (size_t)(chunks_end - chunks); count;) {
    size_t half = count / 2;
    bool is_before = guess[half].start < start;
    guess += is_before ? half + 1 : 0;
    count = is_before ? count - half - 1 : half;
  }
  return guess;
}

#define EACH_CHUNK(chunk, span)                     \
  for (struct chunk * (chunk) = seek((span).start); \
       (chunk) < chunks_end && (chunk)->start < (span).end; (chunk)++)

static struct chunk *chunk_for(uintptr_t address) {
  struct chunk *chunk = seek(address);
  if (chunk < chunks_end && chunk->start <= address) return chunk;
  if (chunks_end == chunks + MAX_CHUNKS) return NULL;
  for (struct chunk *moved = chunks_end++; moved > chunk; moved--) moved[0] = moved[-1];
  *chunk = (struct chunk){.start = address & -CHUNK_BYTES};
  return chunk;
}

static void set_hot(struct chunk *chunk, uint64_t hot) {
  hot_count += count_bits(hot) - count_bits(chunk->hot);
  chunk->hot = hot;
}

static const uint8_t *original_of(const struct chunk *chunk, size_t index) {
  return chunk->originals ? chunk->originals[index] : NULL;
}

static bool set_original(struct chunk *chunk, uintptr_t address, const uint8_t *original) {
  if (!chunk->originals) chunk->originals = store_take(CHUNK_PAGES * sizeof *chunk->originals);
  if (chunk->originals) chunk->originals[index_of(address)] = original;
  return chunk->originals && original;
}

static const uint8_t *keep_copy(uintptr_t address) {
  uint8_t *copy = store_take(PAGE);
  if (copy) copy_bytes(copy, pointer(address), PAGE);
  return copy;
}

bool pages_prepare(void) {
  chunks = chunks_end = store_take(MAX_CHUNKS * sizeof *chunks);
  return chunks;
}

static bool save_page(uintptr_t address, bool is_exclusive, bool is_file) {
  struct chunk *chunk = chunk_for(address);
  if (!chunk) return false;
  if (is_exclusive) set_hot(chunk, chunk->hot | bit_of(address));
  if (!is_file && page_is_zero(pointer(address))) return true;
  chunk->saved |= bit_of(address);
  saved_count++;
  return set_original(chunk, address, keep_copy(address));
}

bool pages_save(struct span span, bool is_file) {
  return pagemap_visit(span, span.end, is_file, save_page);
}

bool pages_redefine(struct span span, const uint8_t *original) {
  for (uintptr_t address = span.start; address < span.end; address += PAGE) {
    struct chunk *chunk = chunk_for(address);
    if (!chunk || !set_original(chunk, address, original)) return false;
    chunk->saved |= bit_of(address);
    set_hot(chunk, chunk->hot | bit_of(address));
  }
  return true;
}

void pages_forget(struct span span) {
  EACH_CHUNK(chunk, span) set_hot(chunk, chunk->hot & ~mask_of(chunk, span));
}

// Another thread's fault may be served, and not yet counted.
bool pages_have_faulted(void) { return threads_exist() || pagemap_count_faults() != faults_seen; }
void pages_settle(void) { faults_seen = pagemap_count_faults(); }

// A page that the snapshot lacks was what its file holds.
static bool recover_from_file(struct chunk *chunk, uintptr_t address) {
  if (failed(SYS(madvise, address, PAGE, MADV_DONTNEED))) return false;
  const uint8_t *original = keep_copy(address);
  // Take the write fault now, and not in the next run, where it would cause another scan.
  if (original) *(volatile uint8_t *)pointer(address) = *original;
  return set_original(chunk, address, original);
}

static bool note_if_dirty(uintptr_t address, bool is_exclusive, bool is_file) {
  if (!is_exclusive) return true;
  struct chunk *chunk = chunk_for(address);
  if (!chunk || (chunk->hot & bit_of(address))) return chunk;
  chunk->hot |= bit_of(address);
  chunk->written |= bit_of(address);
  hot_count++;
  return !is_file || original_of(chunk, index_of(address)) || recover_from_file(chunk, address);
}

bool pages_find_dirty(struct span span, uintptr_t ahead, bool is_file) {
  clean_checks += span_length(span) / PAGE / ENTRIES_PER_CHECK;
  return pagemap_visit(span, ahead, is_file, note_if_dirty);
}

static inline void note_check(struct chunk *chunk, size_t index, bool differed) {
  chunk->written |= (uint64_t)differed << index;
  chunk->unwritten |= (uint64_t)!differed << index;
  clean_checks += !differed;
}

void pages_restore(struct span span) {
  EACH_CHUNK(chunk, span) {
    for (uint64_t left = chunk->hot & mask_of(chunk, span); left; left &= left - 1) {
      size_t index = (size_t)__builtin_ctzll(left);
      const uint8_t *original = original_of(chunk, index);
      uint8_t *page = pointer(chunk->start + index * PAGE);
      note_check(chunk, index, restore_page(page, original ? original : ZERO_PAGE));
    }
  }
}

static void drop(struct span span) {
  if (span.start) SYS(madvise, span.start, span_length(span), MADV_DONTNEED);
}

// Unmaps pages, so that a write faults again. Neighbours collect in `pending`, to share a call.
static void cool(struct chunk *chunk, uint64_t pages, struct span *pending) {
  set_hot(chunk, chunk->hot & ~pages);
  for (; pages; pages &= pages - 1) {
    uintptr_t address = chunk->start + (size_t)__builtin_ctzll(pages) * PAGE;
    if (address != pending->end) {
      drop(*pending);
      pending->start = address;
    }
    pending->end = address + PAGE;
  }
}

static bool update_dirty(struct span span) {
  bool are_known = !pages_have_faulted() || pages_find_dirty(span, span.end, false);
  pagemap_close();
  return are_known;
}

bool pages_zero(struct span span, bool may_be_dirty) {
  if (may_be_dirty && !update_dirty(span)) return false;
  struct span pending = {0};
  EACH_CHUNK(chunk, span) {
    uint64_t clean = 0;
    uint64_t left = (chunk->saved | (may_be_dirty ? chunk->hot : 0)) & mask_of(chunk, span);
    for (; left; left &= left - 1) {
      size_t index = (size_t)__builtin_ctzll(left);
      bool differed = restore_page_narrowly(pointer(chunk->start + index * PAGE), ZERO_PAGE);
      note_check(chunk, index, differed);
      clean |= (uint64_t)!differed << index;
    }
    // A run that maps and unmaps a large block again and again cannot wait for the next sweep.
    clean_checks_in_run += count_bits(clean);
    if (clean_checks_in_run > SCAN_COST) cool(chunk, clean & ~chunk->saved, &pending);
  }
  drop(pending);
  return true;
}

bool pages_copy(struct span span, uintptr_t to) {
  if (!update_dirty(span)) return false;
  EACH_CHUNK(chunk, span) {
    for (uint64_t left = (chunk->saved | chunk->hot) & mask_of(chunk, span); left;
         left &= left - 1) {
      uintptr_t address = chunk->start + (size_t)__builtin_ctzll(left) * PAGE;
      restore_page_narrowly(pointer(to + (address - span.start)), pointer(address));
    }
  }
  return true;
}

bool pages_sweep(void) {
  clean_checks_in_run = 0;
  bool is_crowded = hot_count > MAX_HOT_PAGES + saved_count;
  if (!is_crowded && clean_checks <= SCAN_COST + FAULT_COST * hot_count) return false;
  struct span pending = {0};
  struct chunk *kept = chunks;
  size_t idle_count = 0;
  size_t written_count = 0;
  for (struct chunk *chunk = chunks; chunk < chunks_end; chunk++) {
    uint64_t idle = chunk->hot & chunk->unwritten & ~chunk->written;
    idle_count += count_bits(idle & chunk->saved);
    written_count += count_bits(chunk->written);
    cool(chunk, (is_crowded ? chunk->hot : idle) & ~chunk->saved, &pending);
    chunk->written = chunk->unwritten = 0;
    if (chunk->hot || chunk->originals) *kept++ = *chunk;
  }
  drop(pending);
  chunks_end = kept;
  // A few always remain: the ones that every run writes and puts back by itself.
  if (2 * idle_count > written_count) idle_checks += clean_checks / 2;
  clean_checks = 0;
  return true;
}

bool pages_are_mostly_idle(void) {
  static size_t patience = 1;
  if (idle_checks <= patience * SHARING_COST * (saved_count + 256)) return false;
  // If they are idle again, they may be pages that runs write without changing them.
  patience *= 2;
  return true;
}

void pages_cool_all(void) {
  for (struct chunk *chunk = chunks; chunk < chunks_end; chunk++) set_hot(chunk, 0);
  idle_checks = 0;
}

uintptr_t pages_first_hot_chunk(struct span span) {
  EACH_CHUNK(chunk, span)
    if (chunk->hot & mask_of(chunk, span)) return greater(chunk->start, span.start);
  return span.end;
}
