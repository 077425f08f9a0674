// Persistent mode, and the input that __AFL_FUZZ_TESTCASE_BUF names.
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core.h"

uint8_t *__afl_fuzz_ptr;
uint32_t *__afl_fuzz_len;
bool __rfuzz_is_persistent;

// Holds the input when the program cannot use the fuzzer's segment in place.
static uint8_t *own_input;
static unsigned own_input_len;
static bool has_read_stdin;

int __afl_persistent_loop(unsigned count) {
  static bool has_begun;
  static unsigned remaining;
  if (!has_begun) {
    has_begun = true;
    remaining = __rfuzz_is_persistent ? count - 1 : 0;
    // The first run must look like the others, which do not repeat the program's start.
    __afl_coverage_discard();
  } else if (remaining > 0) {
    remaining--;
    has_read_stdin = false;
    // libc's raise, and no other way to stop: the accelerator takes this call over.
    (void)raise(SIGSTOP);
  } else {
    __afl_coverage_off();
    return 0;
  }
  __rfuzz_start_run();
  return 1;
}

void __afl_coverage_skip(void) {
  __afl_coverage_discard();
  __afl_coverage_off();
  if (__afl_area_ptr && !__rfuzz_is_persistent) exit(EXIT_SUCCESS);
}

uint8_t *__rfuzz_input(void) {
  if (!own_input && !__afl_fuzz_ptr) own_input = __rfuzz_resize(NULL, MAX_INPUT_LEN);
  return own_input ? own_input : __afl_fuzz_ptr;
}

unsigned __rfuzz_input_len(void) {
  if (__afl_fuzz_ptr) {
    // The program took the buffer's address before __AFL_INIT().
    if (own_input) memcpy(own_input, __afl_fuzz_ptr, *__afl_fuzz_len);
    return *__afl_fuzz_len;
  }
  if (!has_read_stdin) {
    own_input_len = (unsigned)__rfuzz_read(STDIN_FILENO, __rfuzz_input(), MAX_INPUT_LEN);
    has_read_stdin = true;
  }
  return own_input_len;
}
