// The part of the runtime that only the program has: the map, the forkserver and the loop.
#ifndef RFUZZ_CORE_H
#define RFUZZ_CORE_H

#include "module.h"

// The longest input that a fuzzer's test case segment holds.
enum { MAX_INPUT_LEN = 1 << 20 };

// AFL++'s names, which the macros and hand-written harnesses use.
EXPORTED extern uint8_t *__afl_area_ptr;
EXPORTED extern uint8_t *__afl_fuzz_ptr;
EXPORTED extern uint32_t *__afl_fuzz_len;
EXPORTED void __afl_manual_init(void);
EXPORTED int __afl_persistent_loop(unsigned count);
EXPORTED void __afl_coverage_on(void);
EXPORTED void __afl_coverage_off(void);
EXPORTED void __afl_coverage_discard(void);
EXPORTED void __afl_coverage_skip(void);
EXPORTED uint8_t *__rfuzz_input(void);
EXPORTED unsigned __rfuzz_input_len(void);

// Defined by __AFL_FUZZ_INIT() and __AFL_COVERAGE_START_OFF(), if the program uses them.
EXPORTED WEAK extern int __afl_sharedmem_fuzzing;
EXPORTED WEAK extern int __afl_selective_coverage_start_off;
// The runtime is not instrumented, so MSan does not see what it writes, and would go by the poison
// that the program last left on that memory or on those parameters.
EXPORTED WEAK void __msan_unpoison(const volatile void *start, size_t len);
EXPORTED WEAK void __msan_unpoison_param(size_t count);

static inline void unpoison(const void *start, size_t len) {
  if (__msan_unpoison) __msan_unpoison(start, len);
}

// Call just before a function of the program's.
static inline void unpoison_parameters(size_t count) {
  if (__msan_unpoison_param) __msan_unpoison_param(count);
}

// True where the harness driver is linked, which starts the forkserver itself.
HIDDEN extern bool __rfuzz_has_driver;

// Whether the forkserver expects this process to stop itself after each input.
HIDDEN extern bool __rfuzz_is_persistent;

// Gives the map size that the loaded modules want.
size_t __rfuzz_measure_map(void);
// Starts counting in `map`, with shared counters if it is shorter than they want.
void __rfuzz_use_map(uint8_t *map, size_t capacity, uint8_t *compares);
void __rfuzz_start_run(void);

// Each carries on after a signal. The first stops short only at the end or at an error.
size_t __rfuzz_read(int descriptor, void *buffer, size_t len);
bool __rfuzz_write(int descriptor, const void *buffer, size_t len);
// As realloc, but never fails.
void *__rfuzz_resize(void *block, size_t len);

// Returns at once unless rfuzz started this process to run the harness's own mutator.
void __rfuzz_serve_mutations(int *argc, char ***argv);

#endif
