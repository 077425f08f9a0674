// A page can only be written after a fault: until then it is absent, or shared with the
// forkserver. So the kernel is asked which pages are dirty only when the fault count has moved.
// Those pages join the hot list, which is restored after every run without asking.
#include "pages.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "page_copy.h"
#include "system.h"

// Bits of an entry in /proc/self/pagemap.
#define EXCLUSIVE (1ULL << 56)
#define FROM_FILE (1ULL << 61)
#define SWAPPED (1ULL << 62)
#define PRESENT (1ULL << 63)

#define MAX_WRITABLE_BYTES (2ULL << 30)
// Far from where the kernel puts mappings, so that the target's land where a fork's would.
#define STORE_ADDRESS 0x200000000000ULL

enum {
  MAX_SAVED_PAGES = 65536,
  // Beyond the snapshot's own, a child tracks this many pages, and copies this many from files.
  MAX_NEW_PAGES = 32768,
  MAX_FILE_PAGES = 2048,
  // Reading pagemap across a gap this small is cheaper than another system call.
  BRIDGED_PAGES = 128,
  STACK_STEP = 128 << 10,
  // In checks of a clean page: what a scan costs, a fault, and a page of a new snapshot.
  SCAN_COST = 8192,
  FAULT_COST = 32,
  SNAPSHOT_COST = 256,
};

struct page {
  uintptr_t address;
  const uint8_t *original;
  bool is_hot;
  bool was_written;  // since the last sweep
  bool is_saved;     // the snapshot has the only copy, so the kernel cannot bring it back
};

static struct span store;
static struct page *table;  // open addressing by page number
static size_t table_mask, page_count, page_limit;
static struct page **hot;
static size_t hot_count;
static uint8_t *next_copy;
static size_t saved_count;

static long faults_seen = -1;
static uintptr_t stack_start;
static size_t clean_checks, idle_checks;

static struct page *find(uintptr_t address) {
  size_t slot = address / PAGE;
  while (table[slot & table_mask].address && table[slot & table_mask].address != address) slot++;
  return &table[slot & table_mask];
}

static const uint8_t *keep_copy(uintptr_t address) {
  if ((uintptr_t)next_copy == store.end) return NULL;
  copy_bytes(next_copy, pointer(address), PAGE);
  next_copy += PAGE;
  return next_copy - PAGE;
}

static bool is_private(uint64_t entry) {
  return (entry & SWAPPED) || (entry & (PRESENT | FROM_FILE)) == PRESENT;
}

typedef bool visitor(uintptr_t address, uint64_t entry, bool is_file);

struct pagemap {
  long fd;
  struct span loaded;
};

// Visits the private pages of a region. Entries are read ahead as far as `ahead`.
static bool visit_region(struct pagemap *map, struct region region, uintptr_t ahead,
                         visitor *visit) {
  static uint64_t entries[1024];
  for (uintptr_t address = region.span.start; address < region.span.end; address += PAGE) {
    if (!span_holds(map->loaded, address, address + PAGE)) {
      size_t count = lesser((ahead - address) / PAGE, COUNT_OF(entries));
      long size = (long)(count * sizeof *entries);
      if (SYS(pread64, map->fd, entries, size, address / PAGE * sizeof *entries) != size)
        return false;
      map->loaded = (struct span){address, address + count * PAGE};
    }
    uint64_t entry = entries[(address - map->loaded.start) / PAGE];
    if (is_private(entry) && !visit(address, entry, region.is_file)) return false;
  }
  return true;
}

static uintptr_t end_of_neighbours(size_t index) {
  const struct region *regions = layout.regions;
  while (index + 1 < layout.region_count &&
         regions[index + 1].span.start - regions[index].span.end <= BRIDGED_PAGES * PAGE)
    index++;
  return regions[index].span.end;
}

static struct span grown_stack(void) {
  uint8_t resident = 0;
  while (SYS(mincore, stack_start - PAGE, PAGE, &resident) == 0) stack_start -= STACK_STEP;
  return (struct span){stack_start, layout.stack.end};
}

static bool visit_all(struct span heap, visitor *visit) {
  struct pagemap map = {.fd = SYS(open, "/proc/self/pagemap", O_RDONLY | O_CLOEXEC)};
  bool done = !failed(map.fd);
  for (size_t n = 0; done && n < layout.region_count; n++)
    done = visit_region(&map, layout.regions[n], end_of_neighbours(n), visit);
  struct span stack = grown_stack();
  done = done && visit_region(&map, (struct region){heap, false}, heap.end, visit) &&
         visit_region(&map, (struct region){stack, false}, stack.end, visit);
  SYS(close, map.fd);
  return done;
}

static bool count_page(uintptr_t address, uint64_t entry, bool is_file) {
  (void)address, (void)entry, (void)is_file;
  saved_count++;
  return true;
}

static bool save_page(uintptr_t address, uint64_t entry, bool is_file) {
  (void)entry, (void)is_file;
  const uint8_t *original = keep_copy(address);
  *find(address) = (struct page){.address = address, .original = original, .is_saved = true};
  page_count++;
  return original;
}

static bool map_store(size_t file_pages) {
  page_limit = saved_count + MAX_NEW_PAGES;
  size_t slots = 1;
  while (slots < page_limit + page_limit / 2) slots *= 2;
  size_t table_bytes = slots * sizeof *table;
  size_t hot_bytes = page_up(page_limit * sizeof(void *));
  size_t length = table_bytes + hot_bytes + (saved_count + file_pages) * PAGE;
  long start = SYS(mmap, STORE_ADDRESS, length, PROT_READ | PROT_WRITE,
                   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (failed(start)) return false;
  store = (struct span){start, start + length};
  table = pointer(store.start);
  table_mask = slots - 1;
  hot = pointer(store.start + table_bytes);
  next_copy = pointer(store.start + table_bytes + hot_bytes);
  return true;
}

enum refusal pages_save(void) {
  const struct span no_heap = {0};
  size_t writable = 0;
  size_t from_files = 0;
  for (size_t n = 0; n < layout.region_count; n++) {
    size_t length = layout.regions[n].span.end - layout.regions[n].span.start;
    writable += length;
    if (layout.regions[n].is_file) from_files += length;
  }
  if (writable > MAX_WRITABLE_BYTES) return REFUSAL_MEMORY;
  stack_start = layout.stack.start;
  if (!visit_all(no_heap, count_page) || !saved_count) return REFUSAL_PROC;
  if (saved_count > MAX_SAVED_PAGES || !map_store(lesser(from_files / PAGE, MAX_FILE_PAGES)))
    return REFUSAL_MEMORY;
  if (visit_all(no_heap, save_page)) return REFUSAL_NONE;
  pages_discard();
  return REFUSAL_PROC;
}

// A page that the snapshot lacks was zeros, or what its file holds.
static const uint8_t *recover_original(uintptr_t address, bool is_file) {
  if (!is_file) return ZERO_PAGE;
  if (failed(SYS(madvise, address, PAGE, MADV_DONTNEED))) return NULL;
  const uint8_t *original = keep_copy(address);
  // Take the write fault now, and not in the next run, where it would cause another scan.
  if (original) *(volatile uint8_t *)pointer(address) = *original;
  return original;
}

static bool note_if_dirty(uintptr_t address, uint64_t entry, bool is_file) {
  if (!(entry & (EXCLUSIVE | SWAPPED))) return true;
  struct page *page = find(address);
  if (!page->address) {
    if (page_count++ == page_limit) return false;
    *page = (struct page){.address = address, .original = recover_original(address, is_file)};
  }
  if (!page->is_hot) hot[hot_count++] = page;
  page->is_hot = page->was_written = true;
  return page->original;
}

static void drop(struct span *span) {
  if (span->start) SYS(madvise, span->start, span->end - span->start, MADV_DONTNEED);
  *span = (struct span){0};
}

// Unmaps the hot pages that have not been written lately, so that a write faults again.
static void sweep(void) {
  struct span dropped = {0};
  size_t kept = 0;
  size_t idle = 0;
  for (size_t n = 0; n < hot_count; n++) {
    struct page *page = hot[n];
    page->is_hot = page->was_written || page->is_saved;
    idle += page->is_hot && !page->was_written;
    page->was_written = false;
    if (page->is_hot) {
      hot[kept++] = page;
      continue;
    }
    if (page->address != dropped.end) drop(&dropped);
    dropped = (struct span){dropped.start ? dropped.start : page->address, page->address + PAGE};
  }
  drop(&dropped);
  // A few idle pages always remain: the ones that the forkserver wrote after the fork.
  if (2 * idle > hot_count && idle > FAULT_COST) idle_checks += clean_checks / 2;
  hot_count = kept;
  clean_checks = 0;
}

static void restore_hot_pages(struct span closed) {
  for (size_t n = 0; n < hot_count; n++) {
    struct page *page = hot[n];
    bool is_open = page->address < closed.start || page->address >= closed.end;
    if (is_open && restore_page(pointer(page->address), page->original)) {
      page->was_written = true;
    } else {
      clean_checks += is_open;
    }
  }
}

static long count_faults(void) {
  struct rusage usage;
  usage.ru_minflt = usage.ru_majflt = 0;
  SYS(getrusage, RUSAGE_THREAD, &usage);
  return usage.ru_minflt + usage.ru_majflt;
}

bool pages_restore(struct heap_growth heap) {
  bool has_faulted = count_faults() != faults_seen;
  if (has_faulted && !visit_all(heap.used, note_if_dirty)) return false;
  restore_hot_pages((struct span){heap.used.end, heap.mapped_end});
  if (clean_checks > SCAN_COST + FAULT_COST * hot_count) sweep();
  if (has_faulted) faults_seen = count_faults();
  return true;
}

bool pages_are_mostly_idle(void) { return idle_checks > SNAPSHOT_COST * (saved_count + 256); }

void pages_discard(void) { SYS(munmap, store.start, store.end - store.start); }
