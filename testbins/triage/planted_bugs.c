// Distinct bugs, many of which end in a helper that they share. The first byte picks the bug, and
// the second the path to it. The bugs with a capital letter need ASan.
#include <assert.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#define APART static __attribute__((noinline))
// The optimiser may inline these, and merge their calls.
#define SMALL static inline

struct cursor {
  const uint8_t *at;
  size_t left;
};

// Volatile, so that no compiler sees the faults coming.
static volatile long sink;
static volatile size_t zero;
static void *volatile nowhere;
static void *volatile kept;

APART void expect(const char *what, int is_broken) {
  // Nothing sets the variable: it keeps the optimiser from seeing that this never returns.
  if (!is_broken || getenv("PLANTED_BUGS_ARE_FIXED")) return;
  (void)fprintf(stderr, "broken: %s\n", what);
  abort();
}

APART void quit(const char *format, ...) {
  va_list values;
  va_start(values, format);
  (void)vfprintf(stderr, format, values);
  va_end(values);
  abort();
}

APART void in_range(size_t index, size_t count) { assert(index < count); }

APART void at_most_64(int size) {
  if (size > 64) abort();
}

APART void trap_if(int is_broken) {
  if (is_broken) (void)raise(SIGSEGV);
}

SMALL void require(int holds) {
  if (!holds) abort();
}

APART void *must_get(size_t size) {
  void *block = malloc(size);
  if (!block) abort();
  return block;
}

APART uint32_t word_at(const uint8_t *bytes) {
  uint32_t word;
  memcpy(&word, bytes, sizeof word);
  return word;
}

APART int take(struct cursor *cursor) {
  cursor->left--;
  return *cursor->at++;
}

APART int take_two(struct cursor *cursor) {
  int high = take(cursor);
  return high << 8 | take(cursor);
}

SMALL int peek(const uint8_t *bytes, size_t index) { return bytes[index]; }

APART void put(char *to, const void *from, size_t size) {
  memcpy(to, from, size);
  sink++;
}

APART long share(long total, long parts) { return total / parts; }

APART void drop(void *block) {
  free(block);
  sink++;
}

// Four bytes with no terminator.
APART char *unended(void) { return memset(malloc(4 + zero), '7', 4 + zero); }

#define BUG(name) APART void name(const uint8_t *data)

BUG(bad_width) { expect("width", data[0] == 'a'); }
BUG(bad_height) { expect("height", data[0] == 'b'); }
BUG(bad_magic) {
  if (data[0] == 'c') quit("bad magic %d\n", data[1]);
}
BUG(bad_version) {
  if (data[0] == 'd') quit("bad version %d\n", data[1]);
  if (data[0] == 'e') quit("bad flags %d\n", data[1]);
}
BUG(bad_row) {
  in_range(data[0], 8 + zero);
  sink++;
}
BUG(bad_column) {
  in_range(data[1], 4 + zero);
  sink++;
}
BUG(bad_depth) {
  trap_if(data[0] == 'h');
  sink++;
}
BUG(bad_stride) {
  trap_if(data[0] == 'i');
  sink++;
}
BUG(bad_count) { require(data[0] != 'j'); }
BUG(bad_offset) { require(data[0] != 'k'); }
BUG(huge_table) { kept = must_get((size_t)data[0] << 48); }
BUG(huge_name) { kept = must_get((size_t)data[1] << 49); }
BUG(no_header) { sink = word_at((uint8_t *)nowhere + data[1]); }
BUG(no_trailer) { sink = word_at((uint8_t *)nowhere + data[0]) + 1; }
BUG(no_length) {
  struct cursor cursor = {nowhere, data[1]};
  sink = take_two(&cursor);
}
BUG(no_type) {
  struct cursor cursor = {nowhere, data[0]};
  sink = take_two(&cursor) + 1;
}
BUG(no_key) { sink = peek(nowhere, data[1]); }
BUG(no_value) { sink = peek(nowhere, data[0]) + 1; }
BUG(no_columns) { sink = share(data[1], data[0] - 't'); }
BUG(no_rows) { sink = share(data[0], data[0] - 'u'); }
BUG(large_tile) {
  at_most_64(data[0] + data[1]);
  sink++;
}
BUG(large_strip) {
  at_most_64(data[0] * data[1]);
  sink++;
}
BUG(own_abort) {
  if (data[0] == 'v') abort();
}
BUG(own_assertion) { assert(data[0] != 'w'); }
BUG(own_null) { *(int *)nowhere = data[1]; }
APART void endless(const uint8_t *data) {
  if (!zero) endless(data);
  sink++;
}

BUG(long_title) {
  char title[8];
  put(title, data, 12 + zero);
}
BUG(long_author) {
  char author[4];
  put(author, data, 10 + zero);
}
BUG(scan_name) { sink = sscanf("overlong", "%8s", unended()) + data[1]; }
BUG(scan_unit) { sink = sscanf("too-long", "%8s", unended()) - data[1]; }
BUG(find_tag) { sink = strstr(unended(), (const char *)data) != NULL; }
BUG(find_end) { sink = strstr(unended(), (const char *)data + 1) == NULL; }
BUG(span_word) { sink = (long)strcspn(unended(), (const char *)data); }
BUG(span_line) { sink = (long)strcspn(unended(), (const char *)data) + 1; }
BUG(wide_name) { sink = (long)wcslen((wchar_t *)unended()) + data[1]; }
BUG(wide_path) { sink = (long)wcslen((wchar_t *)unended()) - data[1]; }
BUG(read_size) { sink = strtol(unended(), NULL, 10) + data[1]; }
BUG(read_time) { sink = strtol(unended(), NULL, 10) - data[1]; }
BUG(split_list) { sink = strtok(unended(), (const char *)data) != NULL; }
BUG(split_path) { sink = strtok(unended(), (const char *)data) == NULL; }
APART void use_kept(void) { sink = *(char *)kept; }
BUG(early_close) {
  drop(kept = malloc(data[1]));
  use_kept();
}
BUG(early_reset) {
  drop(kept = malloc(data[0]));
  use_kept();
}
BUG(lost_node) {
  for (int count = 0; count < 8; count++) kept = must_get(data[1]);
}
BUG(lost_edge) {
  for (int count = 0; count < 8; count++) kept = must_get(data[0]);
}
BUG(own_overrun) {
  char *line = kept = malloc(4 + zero);
  memcpy(line, data, 6 + zero);
  sink++;
}

// clang-format off
#define BUGS(X) \
  X('a', bad_width) X('b', bad_height) X('c', bad_magic) X('d', bad_version) X('e', bad_version) \
  X('f', bad_row) X('g', bad_column) X('h', bad_depth) X('i', bad_stride) X('j', bad_count) \
  X('k', bad_offset) X('l', huge_table) X('m', huge_name) X('n', no_header) X('o', no_trailer) \
  X('p', no_length) X('q', no_type) X('r', no_key) X('s', no_value) X('t', no_columns) \
  X('u', no_rows) X('v', own_abort) X('w', own_assertion) X('x', own_null) X('y', endless) \
  X('1', large_tile) X('2', large_strip) \
  X('A', long_title) X('B', long_author) X('C', scan_name) X('D', scan_unit) X('E', find_tag) \
  X('F', find_end) X('G', span_word) X('H', span_line) X('I', wide_name) X('J', wide_path) \
  X('K', read_size) X('L', read_time) X('M', split_list) X('N', split_path) X('O', early_close) \
  X('P', early_reset) X('Q', lost_node) X('R', lost_edge) X('S', own_overrun)
// clang-format on

#include "paths.h"
