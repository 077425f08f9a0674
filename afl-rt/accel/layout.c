#include "layout.h"

#include <fcntl.h>
#include <gnu/libc-version.h>

#include "ring.h"
#include "system.h"

// The linker's names for the bounds of this library.
HIDDEN extern const char __ehdr_start[];
HIDDEN extern const char _end[];

struct layout layout;

struct span layout_of_library(void) {
  return (struct span){(uintptr_t)__ehdr_start, page_up((uintptr_t)_end)};
}

static bool add_region(uintptr_t start, uintptr_t end, bool is_file) {
  if (start >= end) return true;
  if (layout.region_count == COUNT_OF(layout.regions)) return false;
  layout.regions[layout.region_count++] = (struct region){{start, end}, is_file};
  return true;
}

// The kernel may have merged the library's data with a neighbour.
static bool add_foreign_parts(struct span span, bool is_file) {
  struct span own = layout_of_library();
  return add_region(span.start, lesser(span.end, own.start), is_file) &&
         add_region(greater(span.start, own.end), span.end, is_file);
}

static const char *next_field(const char *text) {
  while (*text && *text != ' ') text++;
  while (*text == ' ') text++;
  return text;
}

// A line reads: start-end permissions offset device inode name
static bool add_line(const char *line) {
  struct span span = {.start = parse_number(&line, 16)};
  line++;
  span.end = parse_number(&line, 16);
  const char *permissions = next_field(line);
  const char *field = next_field(next_field(next_field(permissions)));
  uint64_t inode = parse_number(&field, 10);
  const char *name = next_field(field);
  uintptr_t in_libc = (uintptr_t)gnu_get_libc_version;

  if (inode && inode == ring->order.input_inode) layout.maps_input_file = true;
  if (span_holds(span, in_libc, in_libc + 1)) layout.libc_code = span;
  if (permissions[1] != 'w' || permissions[3] != 'p') return true;
  if (same_text(name, "[stack]")) {
    layout.stack = span;
    return true;
  }
  if (same_text(name, "[heap]") && !layout.heap_start) layout.heap_start = span.start;
  return add_foreign_parts(span, inode != 0);
}

bool layout_read(void) {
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
        fits = add_line(line);
        length = 0;
      } else if (length + 1 < sizeof line) {
        line[length++] = text[at];
      }
    }
  }
  SYS(close, fd);
  return fits && layout.stack.end;
}
