// Counts a module's edges. clang gives each edge a guard, and so a counter of its own. gcc only
// reports blocks, so there an edge is a hash of two of them.
#include "hooks.h"

struct span __rfuzz_code;

static uint32_t *guards;
static size_t guard_count;

static size_t hashed_len;
static uint32_t hashed_first;
static uint32_t hashed_mask;
static _Thread_local uint32_t previous_block;

// Skips zero when it wraps, which would hide the edge.
static inline void count_hit(uint32_t edge) {
  uint8_t *counter = &__rfuzz_module.map[edge];
  unsigned sum = *counter + 1U;
  *counter = (uint8_t)(sum + (sum >> 8));
}

void __sanitizer_cov_trace_pc_guard_init(uint32_t *start, const uint32_t *end) {
  guards = start;
  guard_count = (size_t)(end - start);
}

void __sanitizer_cov_trace_pc_guard(const uint32_t *guard) { count_hit(*guard); }

void __sanitizer_cov_trace_pc(void) {
  uint32_t block = site_of(CALLER);
  count_hit(hashed_first + ((block ^ previous_block) & hashed_mask));
  // Shifted, so that the two directions differ and a loop on one block is not edge 0.
  previous_block = block >> 1;
}

static size_t power_of_two_within(size_t limit) {
  size_t power = 1;
  while (power <= limit / 2) power *= 2;
  return power;
}

// Room costs time on every run and crowding loses edges, so small programs get the most to spare.
static size_t hashed_len_for(size_t blocks) {
  enum { ROOMY = 32, TIGHT = 8, LARGEST = 1 << 22 };
  size_t len = blocks * ROOMY < CLASSIC_MAP_LEN ? blocks * ROOMY : CLASSIC_MAP_LEN;
  if (len < blocks * TIGHT) len = blocks * TIGHT;
  return power_of_two_within(len < LARGEST ? len : LARGEST);
}

static size_t measure(void) {
  __rfuzz_code = __rfuzz_find_code();
  __rfuzz_module.calls_dlopen = __rfuzz_imports("dlopen");
  size_t blocks = __rfuzz_count_calls(__sanitizer_cov_trace_pc);
  if (blocks > 0) {
    hashed_len = hashed_len_for(blocks);
  } else if (guard_count == 0) {
    hashed_len = CLASSIC_MAP_LEN;
  }
  return guard_count + hashed_len;
}

static void place(size_t first, size_t len) {
  // Modules that must share their counters start at different ones.
  size_t turn = len < guard_count + hashed_len ? site_of(0) : 0;
  for (size_t index = 0; index < guard_count; index++) {
    guards[index] = (uint32_t)(first + (turn + index) % len);
  }
  size_t room = power_of_two_within(hashed_len < len ? hashed_len : len);
  hashed_first = (uint32_t)(first + len - room);
  hashed_mask = (uint32_t)(room - 1);
}

static void start_run(void) { previous_block = 0; }

static uint8_t idle_counter;

struct module __rfuzz_module = {
    .map = &idle_counter,
    .measure = measure,
    .place = place,
    .start_run = start_run,
};

// The earliest priority that programs may use, and later than clang's call that names the guards.
__attribute__((constructor(101))) static void on_load(void) {
  if (__rfuzz_module_add_v1) __rfuzz_module_add_v1(&__rfuzz_module);
}

__attribute__((destructor(101))) static void on_unload(void) {
  if (__rfuzz_module_remove_v1) __rfuzz_module_remove_v1(&__rfuzz_module);
}
