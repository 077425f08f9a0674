// Stands in for magic.c under AFL++ 4.21c, whose CmpLog layout no installed runtime writes.
#include <stdio.h>
#include <string.h>

#include "faults/server.h"

enum { SITES = 1 << 16, ROW = 1344, ONE_HIT = 1, SHAPE_SHIFT = 6, ROUTINE = 1 << 11 };

const char *volatile version = "afl-compiler-rt++4.21c";

static uint8_t *start_record(uint8_t *log, size_t site, uint16_t header) {
  memcpy(log + 2 * site, &header, sizeof header);
  return log + (size_t)2 * SITES + site * ROW;
}

int main(void) {
  static const uint8_t header[16] = "the magic header";
  static const uint64_t magic = 0x1badb002deadc0deULL;
  uint8_t *map = attach("__AFL_SHM_ID");
  uint8_t *log = getenv("__AFL_CMPLOG_SHM_ID") ? attach("__AFL_CMPLOG_SHM_ID") : NULL;
  greet_versioned(1, 64);
  serve();

  uint8_t data[64] = {0};
  map[1] = 1;
  if (fread(data, 1, sizeof data, stdin) < 24) return 0;
  map[2] = 1;
  if (log) {
    uint8_t *record = start_record(log, 700, ONE_HIT | 15 << SHAPE_SHIFT | ROUTINE);
    memcpy(record, data, 16);
    memcpy(record + 33, header, 16);
    record[32] = record[65] = 16;
  }
  // Not memcmp, whose operands the accelerator would supply.
  uint8_t difference = 0;
  for (size_t at = 0; at < sizeof header; at++) difference |= data[at] ^ header[at];
  if (difference) return 0;
  map[3] = 1;
  if (log) {
    uint8_t *record = start_record(log, 65535, ONE_HIT | 7 << SHAPE_SHIFT);
    memcpy(record, data + 16, 8);
    memcpy(record + 8, &magic, 8);
  }
  uint64_t value = 0;
  memcpy(&value, data + 16, sizeof value);
  if (value == magic) abort();
  return 0;
}
