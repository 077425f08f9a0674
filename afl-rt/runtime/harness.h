// libFuzzer's interface: what a harness may define, and what it may call.
#ifndef RFUZZ_HARNESS_H
#define RFUZZ_HARNESS_H

#include "core.h"

typedef int test_function(const uint8_t *data, size_t size);

EXPORTED test_function LLVMFuzzerTestOneInput;
EXPORTED WEAK int LLVMFuzzerInitialize(int *argc, char ***argv);
EXPORTED WEAK size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t max_size,
                                             unsigned seed);
EXPORTED WEAK size_t LLVMFuzzerCustomCrossOver(const uint8_t *first, size_t first_size,
                                               const uint8_t *second, size_t second_size,
                                               uint8_t *out, size_t max_size, unsigned seed);

EXPORTED size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t max_size);
EXPORTED int LLVMFuzzerRunDriver(int *argc, char ***argv, test_function *test);

static inline void initialize_harness(int *argc, char ***argv) {
  if (!LLVMFuzzerInitialize) return;
  unpoison(argc, sizeof *argc);
  unpoison(argv, sizeof *argv);
  unpoison_parameters(2);
  LLVMFuzzerInitialize(argc, argv);
}

#endif
