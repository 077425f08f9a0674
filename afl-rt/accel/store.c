#include "store.h"

#include <sys/mman.h>

#include "system.h"

enum { STEP = 256 << 10, MAX_BYTES = 256 << 20, ALIGNMENT = 64 };

static uintptr_t next_page = STORE_ADDRESS, mapped_end = STORE_ADDRESS;
// What is left of the page that small requests share.
static struct span remnant;

static void *take_pages(size_t bytes) {
  if (next_page + bytes > mapped_end) {
    size_t length = greater(next_page + bytes - mapped_end, STEP);
    if (mapped_end + length > STORE_ADDRESS + MAX_BYTES ||
        failed(SYS(mmap, mapped_end, length, PROT_READ | PROT_WRITE,
                   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE, -1, 0)))
      return NULL;
    SYS(madvise, mapped_end, length, MADV_DONTFORK);
    mapped_end += length;
  }
  next_page += bytes;
  return pointer(next_page - bytes);
}

void *store_take(size_t bytes) {
  if (bytes >= PAGE) return take_pages(page_up(bytes));
  bytes = (bytes + ALIGNMENT) & -(size_t)ALIGNMENT;
  if (bytes > span_length(remnant)) {
    uintptr_t page = (uintptr_t)take_pages(PAGE);
    if (!page) return NULL;
    remnant = (struct span){page, page + PAGE};
  }
  remnant.end -= bytes;
  return pointer(remnant.end);
}

void store_discard(void) { SYS(munmap, STORE_ADDRESS, OWN_ADDRESSES_END - STORE_ADDRESS); }
