// Finds the ring and the runtime's segments, and hides the library from programs run later.
#include "ring.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/shm.h>

#include "system.h"

struct ring *ring;
uint8_t *coverage_map, *test_case;

static int coverage_id = -1, test_case_id = -1;

static void note_segment_id(const char *entry, const char *name, int *id) {
  const char *value = after_prefix(entry, name);
  if (value && *value != '/') *id = (int)parse_number(&value, 10);
}

// The library comes last in LD_PRELOAD. Its name is wiped in place, for /proc/self/environ.
static void scrub_preload(char **entry) {
  char *own = *entry;
  char *end = own;
  for (; *end; end++)
    if (*end == ':') own = end;
  zero_bytes(own, (size_t)(end - own));
  if (own != *entry) return;
  for (; *entry; entry++) entry[0] = entry[1];
}

static void attach(char **environment) {
  static bool has_tried;
  if (has_tried) return;
  has_tried = true;
  long address =
      SYS(mmap, RING_ADDRESS, sizeof *ring, PROT_READ | PROT_WRITE, MAP_SHARED, RING_FD, 0);
  if (failed(address)) return;
  ring = pointer(address);
  if (ring->order.magic != RING_MAGIC) {
    ring = NULL;
    return;
  }
  SYS(close, RING_FD);
  SYS(close, LIBRARY_FD);
  char **preload = NULL;
  for (char **entry = environment; *entry; entry++) {
    note_segment_id(*entry, "__AFL_SHM_ID=", &coverage_id);
    note_segment_id(*entry, "__AFL_SHM_FUZZ_ID=", &test_case_id);
    if (after_prefix(*entry, "LD_PRELOAD=")) preload = entry;
  }
  if (preload) scrub_preload(preload);
}

// Linked to run before all other constructors, any of which might execute a program.
__attribute__((constructor)) static void attach_first(int argc, char **argv, char **environment) {
  (void)argc, (void)argv;
  attach(environment);
}

// Only one library can come first, and before glibc 2.34 libpthread takes that place. The resolver
// of an indirect function runs earlier still, as the library is relocated.
EXPORTED extern char **__libc_stack_end;

static void do_nothing(void) {}

__attribute__((used)) static __typeof__(do_nothing) *attach_while_loading(void) {
  // The stack starts with argc, the arguments and a null. A program's own copy of the variable
  // is not set yet.
  char **stack = __libc_stack_end;
  if (stack) attach(stack + (uintptr_t)stack[0] + 2);
  return do_nothing;
}

HIDDEN void ring_resolved(void) __attribute__((ifunc("attach_while_loading")));
__attribute__((used)) static void (*const RESOLVED)(void) = ring_resolved;

// Sharing the runtime's own mapping spares the address space and the TLB a second one.
EXPORTED void *shmat(int id, const void *wanted, int flags) {
  long address = SYS(shmat, id, wanted, flags);
  if (failed(address)) {
    errno = (int)-address;
    return pointer(-1UL);
  }
  if (id == coverage_id) coverage_map = pointer(address);
  if (id == test_case_id) test_case = pointer(address);
  return pointer(address);
}

refusal_code ring_complete(void) {
  if (!coverage_map || (ring->order.channel == CHANNEL_MEMORY && !test_case))
    return REFUSAL_SEGMENTS;
  size_t length = page_up(ring->order.ring_bytes);
  long address = SYS(mremap, ring, sizeof *ring, length, MREMAP_MAYMOVE);
  if (failed(address)) return REFUSAL_MEMORY;
  ring = pointer(address);
  // The kernel refuses a start that is not that of one of its pages.
  for (uintptr_t page = PAGE; page <= LARGEST_PAGE; page *= 4) {
    size_t start = (offsetof(struct ring, order) + page - 1) & -page;
    if (SYS(mprotect, address + start, length - start, PROT_READ) != -EINVAL) break;
  }
  return REFUSAL_NONE;
}
