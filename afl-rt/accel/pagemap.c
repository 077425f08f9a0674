#include "pagemap.h"

#include <fcntl.h>
#include <sys/resource.h>

#include "guards.h"
#include "threads.h"

// Bits of an entry in /proc/self/pagemap.
#define EXCLUSIVE (1ULL << 56)
#define GUARD (1ULL << 58)
#define FROM_FILE (1ULL << 61)
#define SWAPPED (1ULL << 62)
#define PRESENT (1ULL << 63)

static long fd = -1;
static uint64_t entries[1024];
static struct span loaded;

static bool load(uintptr_t address, uintptr_t ahead) {
  size_t count = lesser((ahead - address) / PAGE, COUNT_OF(entries));
  long size = (long)(count * sizeof *entries);
  loaded = (struct span){address, address + count * PAGE};
  return SYS(pread64, fd, entries, size, address / PAGE * sizeof *entries) == size;
}

static bool is_private(uint64_t entry) {
  return (entry & SWAPPED) || (entry & (PRESENT | FROM_FILE)) == PRESENT;
}

// Linux 6.13 shows a guard as an ordinary swapped page.
static bool is_guard(uint64_t entry, uintptr_t address) {
  return UNLIKELY(entry & SWAPPED) && ((entry & GUARD) || !is_readable(pointer(address)));
}

static bool visit_each(struct span span, uintptr_t ahead, bool is_file, page_visitor *visit) {
  for (uintptr_t address = span.start; address < span.end; address += PAGE) {
    if (!span_holds(loaded, address, address + PAGE) && !load(address, ahead)) return false;
    uint64_t entry = entries[(address - loaded.start) / PAGE];
    if (is_guard(entry, address)) {
      guards_note_page(address);
    } else if (is_private(entry) && !visit(address, entry & (EXCLUSIVE | SWAPPED), is_file)) {
      return false;
    }
  }
  return true;
}

// Linux 6.7's PAGEMAP_SCAN, which older headers lack. It steps over what has no page tables.
#define SCAN 0xc0606610U
enum { SCAN_PRESENT = 8, SCAN_SWAPPED = 16 };

struct scan {
  uint64_t size, flags, start, end, walk_end, regions, region_count, max_pages;
  uint64_t inverted, all_of, any_of, wanted;
};

bool pagemap_visit(struct span span, uintptr_t ahead, bool is_file, page_visitor *visit) {
  static struct {
    struct span span;
    uint64_t kinds;
  } regions[128];
  if (fd < 0) fd = SYS(open, "/proc/self/pagemap", O_RDONLY | O_CLOEXEC);
  while (span_length(span) > COUNT_OF(entries) * PAGE) {
    struct scan scan = {sizeof scan,
                        .start = span.start,
                        .end = span.end,
                        .regions = (uintptr_t)regions,
                        .region_count = COUNT_OF(regions),
                        .any_of = SCAN_PRESENT | SCAN_SWAPPED};
    long count = SYS(ioctl, fd, SCAN, &scan);
    if (failed(count) || scan.walk_end <= span.start) break;
    for (long n = 0; n < count; n++)
      if (!visit_each(regions[n].span, regions[n].span.end, is_file, visit)) return false;
    span.start = scan.walk_end;
    // The kernel can give the place of an earlier pause in its walk, and no page may come twice.
    if (count) span.start = greater(span.start, regions[count - 1].span.end);
  }
  return visit_each(span, ahead, is_file, visit);
}

void pagemap_close(void) {
  if (fd >= 0) SYS(close, fd);
  fd = -1;
  loaded = (struct span){0};
}

long pagemap_count_faults(void) {
  struct rusage usage;
  usage.ru_minflt = usage.ru_majflt = 0;
  // The count for one thread is cheaper.
  SYS(getrusage, threads_have_existed() ? RUSAGE_SELF : RUSAGE_THREAD, &usage);
  return usage.ru_minflt + usage.ru_majflt;
}
