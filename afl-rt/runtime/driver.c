// Runs a libFuzzer harness: in a persistent loop under a fuzzer, or else on the files it is given.
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "harness.h"

// Present in ASan builds only. Not __asan_init: fuzzers take any file with that name for one.
EXPORTED WEAK int __asan_address_is_poisoned(const volatile void *address);

// What a harness returns to keep an input out of the corpus.
enum { REJECTED = -1 };

bool __rfuzz_has_driver = true;

static test_function *harness;

static void run(const uint8_t *data, size_t size) {
  unpoison_parameters(2);
  if (harness(data, size) == REJECTED) __afl_coverage_discard();
}

// The block ends where the input does, so that a sanitizer sees any read beyond it.
static void run_on_copy(const uint8_t *data, size_t size) {
  uint8_t *block = __rfuzz_resize(NULL, size ? size : 1);
  memcpy(block, data, size);
  run(size ? block : block + 1, size);
  free(block);
}

static void run_on_stream(int descriptor) {
  static uint8_t *buffer;
  static size_t capacity;
  size_t size = 0;
  do {
    if (size == capacity) {
      capacity = capacity ? 2 * capacity : BUFSIZ;
      buffer = __rfuzz_resize(buffer, capacity);
    }
    size += __rfuzz_read(descriptor, buffer + size, capacity - size);
  } while (size == capacity);
  run_on_copy(buffer, size);
}

static bool run_on_file(const char *path) {
  int descriptor = open(path, O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return false;
  run_on_stream(descriptor);
  close(descriptor);
  return true;
}

// libFuzzer's flags and AFL++'s loop count are not inputs.
static bool names_input(const char *argument) {
  if (argument[0] == '-') return false;
  return argument[strspn(argument, "0123456789")] != '\0' || access(argument, F_OK) == 0;
}

static unsigned loop_count(int argc, char **argv) {
  const char *text = getenv("AFL_FUZZER_LOOPCOUNT");
  if (!text && argc == 2 && !names_input(argv[1])) text = argv[1];
  long count = text ? labs(strtol(text, NULL, 10)) : 0;
  return count > 0 && count < INT_MAX ? (unsigned)count : INT_MAX;
}

static void fuzz(unsigned count, const char *path) {
  while (__afl_persistent_loop(count)) {
    if (__afl_fuzz_ptr && __asan_address_is_poisoned) {
      run_on_copy(__afl_fuzz_ptr, *__afl_fuzz_len);
    } else if (__afl_fuzz_ptr) {
      run(__afl_fuzz_ptr, *__afl_fuzz_len);
    } else if (!path || !run_on_file(path)) {
      run_on_stream(STDIN_FILENO);
    }
  }
}

static int replay_entry(const char *path, const struct stat *status, int kind) {
  (void)status;
  if (kind == FTW_D) return 0;
  (void)fprintf(stderr, "Running %s\n", path);
  return run_on_file(path) ? 0 : -1;
}

static int replay(int argc, char **argv) {
  enum { OPEN_FOLDERS = 16 };
  for (int index = 1; index < argc; index++) {
    if (names_input(argv[index]) && ftw(argv[index], replay_entry, OPEN_FOLDERS) != 0) {
      (void)fprintf(stderr, "error: cannot read %s: %s\n", argv[index], strerror(errno));
      return EXIT_FAILURE;
    }
  }
  return EXIT_SUCCESS;
}

static const char *first_input(int argc, char **argv) {
  for (int index = 1; index < argc; index++) {
    if (names_input(argv[index])) return argv[index];
  }
  return NULL;
}

int LLVMFuzzerRunDriver(int *argc, char ***argv, test_function *test) {
  KEEP_SIGNATURE("##SIG_AFL_PERSISTENT##");
  KEEP_SIGNATURE("##SIG_AFL_DEFER_FORKSRV##");
  harness = test;
  __rfuzz_serve_mutations(argc, argv);
  // Threads that the harness starts would not survive a later fork.
  const char *is_early = getenv("AFL_DRIVER_DONT_DEFER");
  if (is_early && *is_early) __afl_manual_init();
  initialize_harness(argc, argv);
  const char *path = first_input(*argc, *argv);
  unsigned count = loop_count(*argc, *argv);
  __afl_manual_init();

  if (__afl_area_ptr) {
    fuzz(count, path);
  } else if (path) {
    return replay(*argc, *argv);
  } else if (!isatty(STDIN_FILENO)) {
    run_on_stream(STDIN_FILENO);
  } else {
    const char *usage = "To fuzz:   rfuzz -i SEEDS -o OUT -- %s\nTo replay: %s FILE|FOLDER...\n";
    (void)fprintf(stderr, usage, **argv, **argv);
    return EXIT_FAILURE;
  }
  return EXIT_SUCCESS;
}
