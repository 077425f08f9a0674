// Shares the coverage map out among the instrumented modules.
#include <string.h>
#include <sys/mman.h>

#include "core.h"

// Byte 0 only tells the fuzzer that the run began.
enum { FIRST_EDGE = 1 };

uint8_t *__afl_area_ptr;

// The dynamic loader runs one constructor at a time, so the list needs no lock.
static struct module *modules;
static size_t wanted_len;
static size_t map_len;
// Where the counters for libraries that are loaded during a run begin.
static size_t spare_first = FIRST_EDGE;
static uint8_t *compare_log;
// The fuzzer's map, or a private one while coverage is off.
static uint8_t *counters;

static void place(struct module *module, size_t first, size_t len) {
  module->map = counters;
  module->compares = compare_log;
  module->place(first, len);
}

void __rfuzz_module_add_v1(struct module *module) {
  module->next = modules;
  modules = module;
  if (!counters) return;
  module->measure();
  place(module, spare_first, map_len - spare_first);
}

void __rfuzz_module_remove_v1(struct module *module) {
  struct module **link = &modules;
  while (*link && *link != module) link = &(*link)->next;
  if (*link) *link = module->next;
}

size_t __rfuzz_measure_map(void) {
  bool loads_more = false;
  wanted_len = FIRST_EDGE;
  for (struct module *module = modules; module; module = module->next) {
    module->len = module->measure();
    wanted_len += module->len;
    loads_more |= module->calls_dlopen;
  }
  if (loads_more) {
    spare_first = wanted_len;
    wanted_len += CLASSIC_MAP_LEN;
  }
  return wanted_len;
}

void __rfuzz_use_map(uint8_t *map, size_t capacity, uint8_t *compares) {
  bool fits = wanted_len <= capacity;
  __afl_area_ptr = counters = map;
  compare_log = compares;
  map_len = fits ? wanted_len : capacity;
  if (!fits) spare_first = FIRST_EDGE;
  size_t first = FIRST_EDGE;
  for (struct module *module = modules; module; module = module->next) {
    place(module, first, fits ? module->len : map_len - first);
    if (fits) first += module->len;
  }
  __rfuzz_start_run();
}

static void count_in(uint8_t *map) {
  counters = map;
  for (struct module *module = modules; module; module = module->next) module->map = map;
}

void __rfuzz_start_run(void) {
  if (!counters) return;
  __afl_area_ptr[0] = 1;
  for (struct module *module = modules; module; module = module->next) module->start_run();
  if (&__afl_selective_coverage_start_off) {
    __afl_coverage_off();
  } else if (counters != __afl_area_ptr) {
    __afl_coverage_on();
  }
}

void __afl_coverage_on(void) {
  if (counters) count_in(__afl_area_ptr);
}

void __afl_coverage_off(void) {
  static uint8_t *unseen = MAP_FAILED;
  if (!counters) return;
  if (unseen == MAP_FAILED) {
    unseen = mmap(NULL, map_len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  }
  if (unseen != MAP_FAILED) count_in(unseen);
}

void __afl_coverage_discard(void) {
  if (counters) memset(__afl_area_ptr + FIRST_EDGE, 0, map_len - FIRST_EDGE);
}
