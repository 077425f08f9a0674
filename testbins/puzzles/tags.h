// What the puzzles about lengths share.
#pragma once

#include <stddef.h>
#include <stdint.h>

static volatile unsigned sink;

// Branches on nothing but the whole, so that a near miss shows no new coverage.
static unsigned differs(const uint8_t *data, size_t size, size_t at, const char *tag) {
  unsigned differences = 0;
  for (size_t offset = 0; tag[offset]; offset++) {
    differences |= data[(at + offset) % size] ^ (uint8_t)tag[offset];
  }
  return differences;
}

// Stands for the parser behind the checks, whose edges a wrong length loses.
__attribute__((noinline)) static void interpret(void) {
  sink = 0;
  for (unsigned round = 0; round < 6; round++) {
    if (sink & 1U) sink += 3;
    if (sink & 2U) sink ^= 5;
    if (round & 1U) sink += 7;
    if (round & 2U) sink ^= 9;
  }
}
