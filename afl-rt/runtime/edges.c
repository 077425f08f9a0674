// Gives a module's edges their counters. An edge with a guard has a counter of its own: all of
// clang's, and some of gcc's. gcc's other edges are a hash of two blocks.
//
// Most code counts inline, as src/tools/cc/inline/ writes it. The rest calls the hooks here.
#include "hooks.h"

struct span __rfuzz_code;

// The linker's names for the ends of the module's guards; null if it has none.
HIDDEN WEAK extern uint32_t __start___sancov_guards[];
HIDDEN WEAK extern uint32_t __stop___sancov_guards[];

static size_t guard_count;

static size_t hashed_len;
static uint32_t hashed_mask;
// For inline counters. They have the mask to themselves, since its uses tell how many they are.
uint32_t __rfuzz_hashed_first;
uint32_t __rfuzz_hashed_mask;
_Thread_local uint32_t __rfuzz_previous_block;

// Skips zero when it wraps, which would hide the edge.
static inline void count_hit(uint32_t edge) {
  uint8_t *counter = &__rfuzz_module.map[edge];
  unsigned sum = *counter + 1U;
  *counter = (uint8_t)(sum + (sum >> 8));
}

void __sanitizer_cov_trace_pc_guard_init(void) {}

void __sanitizer_cov_trace_pc_guard(const uint32_t *guard) { count_hit(*guard); }

void __sanitizer_cov_trace_pc(void) {
  uint32_t block = site_of(CALLER);
  count_hit(__rfuzz_hashed_first + ((block ^ __rfuzz_previous_block) & hashed_mask));
  // Shifted, so that the two directions differ and a loop on one block is not edge 0.
  __rfuzz_previous_block = block >> 1;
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

static size_t count_hashed_blocks(void) {
  const char *call = "\xe8";
  const char *and_into_ecx = "\x23\x0d";
  // Inline code hashes only where several edges meet, so each such block stands for two.
  return __rfuzz_count_uses(call, (uintptr_t)__sanitizer_cov_trace_pc) +
         2 * __rfuzz_count_uses(and_into_ecx, (uintptr_t)&__rfuzz_hashed_mask);
}

static size_t measure(void) {
  __rfuzz_code = __rfuzz_find_code();
  __rfuzz_module.calls_dlopen = __rfuzz_imports("dlopen");
  guard_count = (size_t)(__stop___sancov_guards - __start___sancov_guards);
  size_t blocks = count_hashed_blocks();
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
    __start___sancov_guards[index] = (uint32_t)(first + (turn + index) % len);
  }
  size_t room = power_of_two_within(hashed_len < len ? hashed_len : len);
  __rfuzz_hashed_first = (uint32_t)(first + len - room);
  __rfuzz_hashed_mask = hashed_mask = (uint32_t)(room - 1);
  if (__rfuzz_module.compares) __rfuzz_turn_probes_on();
}

static void start_run(void) { __rfuzz_previous_block = 0; }

static uint8_t idle_counter;

struct module __rfuzz_module = {
    .map = &idle_counter,
    .measure = measure,
    .place = place,
    .start_run = start_run,
};

// The earliest priority that programs may use.
__attribute__((constructor(101))) static void on_load(void) {
  if (__rfuzz_module_add_v1) __rfuzz_module_add_v1(&__rfuzz_module);
}

__attribute__((destructor(101))) static void on_unload(void) {
  if (__rfuzz_module_remove_v1) __rfuzz_module_remove_v1(&__rfuzz_module);
}
