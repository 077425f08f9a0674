// As planted_bugs.c, with exceptions, templates and the standard library.
#include <cstdint>
#include <cstdio>
#include <stdexcept>
#include <string>
#include <vector>

#define APART static __attribute__((noinline))

static volatile long sink;
static volatile std::size_t zero;
static void *volatile nowhere;
static void *volatile kept;

[[noreturn]] APART void reject(const std::string &why) { throw std::runtime_error(why); }

APART void demand(bool holds) {
  if (!holds) throw std::logic_error("a demand was not met");
}

template <typename Cell>
struct Grid {
  Cell *cells;
  __attribute__((noinline)) Cell get(std::size_t index) const { return cells[index]; }
};

#define BUG(name) APART void name(const uint8_t *data)

BUG(bad_tag) {
  if (data[0] == 'a') reject("tag " + std::to_string(data[1]));
}
BUG(bad_attribute) {
  if (data[0] == 'b') reject("attribute " + std::to_string(data[1]));
}
BUG(bad_indent) {
  demand(data[0] != 'c');
  sink++;
}
BUG(bad_anchor) {
  demand(data[0] != 'd');
  sink++;
}
BUG(missing_row) { sink = std::vector<int>(3 + zero).at(data[1]); }
BUG(missing_column) { sink = std::vector<int>(5 + zero).at(data[0]); }
BUG(no_pixels) { sink = Grid<int>{static_cast<int *>(nowhere)}.get(data[1]); }
BUG(no_palette) { sink = Grid<int>{static_cast<int *>(nowhere)}.get(data[0]); }
BUG(huge_image) { kept = new char[std::size_t{data[0]} << 48]; }
BUG(huge_text) { kept = new long[std::size_t{data[1]} << 44]; }
BUG(short_name) { sink = static_cast<long>(std::string("name").substr(data[1]).size()); }
BUG(own_throw) {
  if (data[0] == 'l') throw std::invalid_argument("value " + std::to_string(data[1]));
}

// clang-format off
#define BUGS(X) \
  X('a', bad_tag) X('b', bad_attribute) X('c', bad_indent) X('d', bad_anchor) X('e', missing_row) \
  X('f', missing_column) X('g', no_pixels) X('h', no_palette) X('i', huge_image) X('j', huge_text) \
  X('k', short_name) X('l', own_throw)
// clang-format on

#include "paths.h"
