// The small parser that the general targets share. "FUZZ" reaches its fault; "seed" does not.
#ifndef TESTBINS_PLANTED_H
#define TESTBINS_PLANTED_H

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

// Stores to it keep the compiler from merging branches.
static volatile unsigned planted_sink;

// Gives the fuzzer a few dozen paths to find. Each step to the fault takes one byte value in 16,
// so that some hundreds of runs reach it.
static inline int reaches_fault(const uint8_t *data, size_t size) {
  for (size_t at = 0; at < size && at < 16; at++) {
    if (data[at] < ' ') {
      planted_sink += 1;
    } else if (data[at] > '~') {
      planted_sink ^= 2;
    }
  }
  if (size < 2 || data[0] >> 4 != 'F' >> 4) return 0;
  planted_sink = 3;
  if (data[1] >> 4 != 'U' >> 4) return 0;
  planted_sink = 4;
  return 1;
}

// Reads the file that the first argument names, or else stdin.
static inline int input_reaches_fault(int argc, char **argv) {
  uint8_t data[256];
  FILE *file = argc > 1 ? fopen(argv[1], "rb") : stdin;
  if (!file) return 0;
  size_t size = fread(data, 1, sizeof data, file);
  (void)fclose(file);
  return reaches_fault(data, size);
}

#endif
