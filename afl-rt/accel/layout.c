#include "layout.h"

#include <fcntl.h>

#include "areas.h"
#include "ring.h"

// Nothing is mapped below this, unless by special permission.
enum { LOWEST_ADDRESS = 64 << 10 };

// The linker's names for the bounds of this library.
HIDDEN extern const char __ehdr_start[];
HIDDEN extern const char _end[];

struct layout layout;

struct span layout_of_library(void) {
  return (struct span){(uintptr_t)__ehdr_start, page_up((uintptr_t)_end)};
}

static const char *next_field(const char *text) {
  while (*text && *text != ' ') text++;
  while (*text == ' ') text++;
  return text;
}

static enum source source_of(const char *permissions, uint64_t inode, const char *name) {
  if (permissions[3] != 'p') return SOURCE_SHARED;
  if (same_text(name, "[stack]")) return SOURCE_STACK;
  if (after_prefix(name, "[v")) return SOURCE_SYSTEM;
  return inode ? SOURCE_FILE : SOURCE_ANONYMOUS;
}

static bool is_rfuzz_segment(struct span span) {
  uintptr_t own = (uintptr_t)ring;
  return span.start == (uintptr_t)coverage_map || span.start == (uintptr_t)test_case ||
         span.start == own;
}

static bool add_area(struct span span, struct view view) {
  static uint16_t mappings;
  if (span.end > ADDRESS_SPACE_END) return true;
  if (!areas_make_room()) return false;
  mappings++;
  EACH_AREA(area, areas_cut(span))
    *area =
        (struct area){area->span,          .first = view,           .now = view,
                      .mapping = mappings, .backing = BACKING_KEPT, .protection = view.protection};
  return true;
}

// A line reads: start-end permissions offset device inode name
static bool add_line(const char *line, bool saves) {
  struct span span = {.start = parse_number(&line, 16)};
  line++;
  span.end = parse_number(&line, 16);
  const char *permissions = next_field(line);
  const char *field = next_field(next_field(next_field(permissions)));
  uint64_t inode = parse_number(&field, 10);
  const char *name = next_field(field);
  struct view view = {.source = source_of(permissions, inode, name)};
  for (int n = 0; n < 3; n++) view.protection |= (permissions[n] != '-') << n;

  bool is_foreign = !is_rfuzz_segment(span);
  if (is_foreign && inode && inode == ring->order.input_inode) layout.maps_input_file = true;
  if (is_foreign && view.source == SOURCE_SHARED && (view.protection & PROT_WRITE))
    layout.shares_memory = true;
  if (view.source == SOURCE_STACK) layout.stack = span;
  if (same_text(name, "[vdso]")) layout.has_vdso = true;
  if (same_text(name, "[heap]") && !layout.heap_start) layout.heap_start = span.start;
  return !saves || add_area(span, view);
}

static bool read_maps(bool saves) {
  static char text[PAGE];
  char line[128] = {0};
  size_t length = 0;
  long fd = SYS(open, "/proc/self/maps", O_RDONLY | O_CLOEXEC);
  bool fits = !failed(fd);
  for (long got = 0; fits && (got = SYS(read, fd, text, sizeof text)) != 0;) {
    fits = !failed(got);
    for (long at = 0; fits && at < got; at++) {
      if (text[at] == '\n') {
        line[length] = 0;
        fits = add_line(line, saves);
        length = 0;
      } else if (length + 1 < sizeof line) {
        line[length++] = text[at];
      }
    }
  }
  SYS(close, fd);
  return fits && layout.stack.end;
}

bool layout_survey(void) { return read_maps(false); }

bool layout_save(void) {
  if (!read_maps(true)) return false;
  areas_reserve((struct span){0, LOWEST_ADDRESS});
  areas_reserve((struct span){LIBRARY_ADDRESS, OWN_ADDRESSES_END});
  // Before glibc 2.36, the loader ignores the library's address when the program has none.
  areas_reserve(layout_of_library());
  return true;
}
