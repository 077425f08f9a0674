#include "pagemap.h"

#include <fcntl.h>
#include <sys/resource.h>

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
  if (fd < 0) fd = SYS(open, "/proc/self/pagemap", O_RDONLY | O_CLOEXEC);
  size_t count = lesser((ahead - address) / PAGE, COUNT_OF(entries));
  long size = (long)(count * sizeof *entries);
  loaded = (struct span){address, address + count * PAGE};
  return SYS(pread64, fd, entries, size, address / PAGE * sizeof *entries) == size;
}

static bool is_private(uint64_t entry) {
  return (entry & (SWAPPED | GUARD)) == SWAPPED || (entry & (PRESENT | FROM_FILE)) == PRESENT;
}

bool pagemap_visit(struct span span, uintptr_t ahead, bool is_file, page_visitor *visit) {
  for (uintptr_t address = span.start; address < span.end; address += PAGE) {
    if (!span_holds(loaded, address, address + PAGE) && !load(address, ahead)) return false;
    uint64_t entry = entries[(address - loaded.start) / PAGE];
    if (is_private(entry) && !visit(address, entry & (EXCLUSIVE | SWAPPED), is_file)) return false;
  }
  return true;
}

void pagemap_close(void) {
  if (fd >= 0) SYS(close, fd);
  fd = -1;
  loaded = (struct span){0};
}

long pagemap_count_faults(void) {
  struct rusage usage;
  usage.ru_minflt = usage.ru_majflt = 0;
  SYS(getrusage, RUSAGE_THREAD, &usage);
  return usage.ru_minflt + usage.ru_majflt;
}
