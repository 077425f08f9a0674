// Installs the counting copy of each module's code that `rfuzz coverage` has prepared.
//
// It is an LD_AUDIT library, so it sees every module, those of dlopen too, before any of its code
// runs. It uses no libc: a second one would take the target's room for thread-local variables.
#include <fcntl.h>
#include <link.h>
#include <sys/mman.h>
#include <sys/shm.h>
#include <sys/stat.h>

#include "../accel/system.h"
#include "operands.h"

// The start of a plan's file, as src/source_coverage/rewrite/plan.rs writes it. The code follows on
// the next page, then the fixups, then the patches. Addresses are the linker's.
struct plan {
  // Where the code was assembled for. The coverage map follows it.
  uint64_t address;
  uint64_t code_length;
  uint64_t fixup_count;
  uint64_t patch_count;
  struct span patched;
};

struct patch {
  uint64_t address;
  uint8_t length;
  // It is a jump to the copy, so its distance depends on where that is put.
  bool is_far;
  uint8_t bytes[6];
};

// The start of a copy, which calls the library through it.
struct helpers {
  void (*log_operands)(void);
  void (*clear_once)(void *counters, size_t length);
};

// What was mapped for a module, kept to free it if the module is closed and opened again.
struct copy {
  ino_t inode;
  struct span area;
  bool is_closed;
};

typedef uint32_t __attribute__((aligned(1), may_alias)) distance;

enum { LONGEST_PATH = 4096, MOST_COPIES = 256 };
// A jump reaches 2 GiB, and the module and the copy need some of that.
static const uintptr_t FARTHEST = 1UL << 30, STEP = 16UL << 20;

// A copy, since programs may write over their environment.
static char folder_path[LONGEST_PATH];
static long map_id = -1;
static struct copy copies[MOST_COPIES];

static char *append(char *to, const char *text) {
  while ((*to = *text++)) to++;
  return to;
}

__attribute__((constructor)) static void read_environment(int count, char **words, char **entry) {
  (void)count, (void)words;
  for (; *entry; entry++) {
    const char *value = after_prefix(*entry, "__AFL_SHM_ID=");
    if (value) map_id = (long)parse_number(&value, 10);
    value = after_prefix(*entry, "__RFUZZ_COVERAGE_PLANS=");
    if (value) append(folder_path, value);
  }
}

static char *append_number(char *to, uint64_t number) {
  char digits[24];
  char *first = digits + sizeof digits;
  *--first = '\0';
  do *--first = (char)('0' + number % 10);
  while (number /= 10);
  return append(to, first);
}

// As a persistent loop clears the target's own counters before its first input.
static void clear_once(void *counters, size_t length) {
  static bool has_cleared;
  if (!has_cleared) zero_bytes(counters, length);
  has_cleared = true;
}

static bool reserve(uintptr_t start, size_t length) {
  long got = SYS(mmap, start, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (!failed(got) && (uintptr_t)got != start) SYS(munmap, got, length);
  return (uintptr_t)got == start;
}

// Below the module if there is room, and else as far above as can be, to let the heap grow.
static uintptr_t reserve_near(uintptr_t module, size_t length) {
  for (uintptr_t gap = page_up(length); gap < FARTHEST && gap + STEP < module; gap += STEP)
    if (reserve(module - gap, length)) return module - gap;
  for (uintptr_t gap = FARTHEST; gap > 0; gap -= STEP)
    if (reserve(module + gap, length)) return module + gap;
  return 0;
}

static bool apply_patches(const struct plan *plan, const struct patch *patch, uintptr_t bias,
                          uint32_t shift) {
  uintptr_t start = page_down(bias + plan->patched.start);
  size_t length = bias + plan->patched.end - start;
  if (failed(SYS(mprotect, start, length, PROT_READ | PROT_WRITE))) return false;
  for (const struct patch *end = patch + plan->patch_count; patch < end; patch++) {
    uint8_t *place = pointer(bias + patch->address);
    copy_bytes(place, patch->bytes, patch->length);
    if (patch->is_far) *(distance *)(place + 1) += shift;
  }
  return !failed(SYS(mprotect, start, length, PROT_READ | PROT_EXEC));
}

static bool install(const struct plan *plan, uintptr_t bias, struct span *area) {
  const uint8_t *code = (const uint8_t *)plan + PAGE;
  const uint64_t *fixups = (const uint64_t *)(code + plan->code_length);
  static struct shmid_ds map;
  if (failed(SYS(shmctl, map_id, IPC_STAT, &map))) return false;
  size_t length = plan->code_length + map.shm_segsz;
  uintptr_t start = reserve_near(page_down(bias + plan->patched.start), length);
  if (!start) return false;
  *area = (struct span){start, start + length};
  if (failed(SYS(shmat, map_id, start + plan->code_length, SHM_REMAP))) return false;

  uint32_t shift = (uint32_t)(start - (bias + plan->address));
  copy_bytes(pointer(start), code, plan->code_length);
  for (size_t n = 0; n < plan->fixup_count; n++) *(distance *)pointer(start + fixups[n]) -= shift;
  *(struct helpers *)pointer(start) = (struct helpers){log_operands_entry, clear_once};
  return !failed(SYS(mprotect, start, plan->code_length, PROT_READ | PROT_EXEC)) &&
         apply_patches(plan, (const void *)(fixups + plan->fixup_count), bias, shift);
}

// A module is also closed as the process ends, when its code may yet run. So its copy is freed only
// when it is opened again.
static struct copy *claim_copy(ino_t inode) {
  struct copy *copy = copies;
  while (copy < &copies[MOST_COPIES - 1] && copy->inode &&
         !(copy->is_closed && copy->inode == inode))
    copy++;
  if (copy->is_closed && copy->inode == inode)
    SYS(munmap, copy->area.start, span_length(copy->area));
  copy->inode = inode;
  copy->is_closed = false;
  return copy;
}

// Tells rfuzz of a module, by a link to its file.
static void leave_link(long folder, long module, const char *name) {
  char own[48], path[LONGEST_PATH];
  append_number(append(own, "/proc/self/fd/"), (uint64_t)module);
  long length = SYS(readlink, own, path, sizeof path - 1);
  if (failed(length)) return;
  path[length] = '\0';
  SYS(symlinkat, path, folder, name);
}

static struct copy *load(long folder, long module, uintptr_t bias) {
  // Static, since clang would clear a local with memset. The dynamic loader holds its lock.
  static struct stat facts;
  SYS(fstat, module, &facts);
  char name[64];
  char *suffix = append_number(append(append_number(name, facts.st_dev), "-"), facts.st_ino);
  long file = SYS(openat, folder, name, O_RDONLY | O_CLOEXEC);
  if (failed(file)) {
    append(suffix, ".loaded");
    leave_link(folder, module, name);
    return NULL;
  }
  struct copy *copy = claim_copy(facts.st_ino);
  SYS(fstat, file, &facts);
  long plan = SYS(mmap, 0, facts.st_size, PROT_READ, MAP_PRIVATE, file, 0);
  if (failed(plan) || !install(pointer((uintptr_t)plan), bias, &copy->area)) {
    append(suffix, ".failed");
    leave_link(folder, module, name);
  }
  SYS(munmap, plan, facts.st_size);
  SYS(close, file);
  return copy;
}

EXPORTED unsigned la_version(unsigned version) {
  (void)version;
  return 1;
}

// The descriptors are closed again, so that the target's own get the numbers that they would have.
EXPORTED unsigned la_objopen(struct link_map *map, Lmid_t space, uintptr_t *cookie) {
  (void)space;
  *cookie = 0;
  if (!*folder_path || map_id < 0) return 0;
  long folder = SYS(open, folder_path, O_PATH | O_CLOEXEC);
  long module = SYS(open, *map->l_name ? map->l_name : "/proc/self/exe", O_PATH | O_CLOEXEC);
  if (!failed(folder) && !failed(module)) *cookie = (uintptr_t)load(folder, module, map->l_addr);
  SYS(close, module);
  SYS(close, folder);
  return 0;
}

// NOLINTNEXTLINE(readability-non-const-parameter)
EXPORTED unsigned la_objclose(uintptr_t *cookie) {
  struct copy *copy = pointer(*cookie);
  if (copy >= copies && copy < &copies[MOST_COPIES]) copy->is_closed = true;
  return 0;
}
