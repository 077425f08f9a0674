// Its inputs end in a hash of the rest, which only its own mutator and crossover get right.
// The variable SEALED_FAULT makes the mutator `crash` or `stall` now and then.
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../planted.h"

size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t max_size);

enum { SEAL_LEN = sizeof(uint32_t) };

// Set late, to show that the mutator's process is initialised too.
static uint32_t key;

int LLVMFuzzerInitialize(const int *argc, char ***argv) {
  (void)argc;
  (void)argv;
  key = 16777619;
  return 0;
}

static uint32_t hash(const uint8_t *data, size_t size) {
  uint32_t sum = key;
  while (size-- > 0) sum = (sum ^ data[size]) * key;
  return sum;
}

static size_t seal(uint8_t *data, size_t size) {
  uint32_t sum = hash(data, size);
  memcpy(data + size, &sum, SEAL_LEN);
  return size + SEAL_LEN;
}

static size_t body_len(size_t size) { return size < SEAL_LEN ? 0 : size - SEAL_LEN; }

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  size_t len = body_len(size);
  uint32_t sum = hash(data, len);
  uint8_t difference = 0;
  // No comparison sees the hash, so compare solving cannot stand in for the mutator.
  for (size_t at = 0; len > 0 && at < SEAL_LEN; at++)
    difference |= data[len + at] ^ (sum >> 8 * at);
  if (difference == 0 && reaches_fault(data, len)) abort();
  return 0;
}

#ifdef CROSSOVER_ONLY
size_t LLVMFuzzerCustomCrossOver(const uint8_t *first, size_t first_size, const uint8_t *second,
                                 size_t second_size, uint8_t *out, size_t max_size, unsigned seed) {
  if (first_size < 2 || second_size < 2 || max_size < 2 + SEAL_LEN) return 0;
  out[0] = first[seed % 2];
  out[1] = second[seed / 2 % 2];
  return seal(out, 2);
}
#else
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t max_size, unsigned seed) {
  const char *fault = getenv("SEALED_FAULT");
  static unsigned calls;
  (void)seed;
  if (fault && ++calls == 20) {
    if (strcmp(fault, "crash") == 0) abort();
    for (;;) pause();
  }
  if (max_size <= SEAL_LEN) return 0;
  return seal(data, LLVMFuzzerMutate(data, body_len(size), max_size - SEAL_LEN));
}
#endif
