// The compare log, laid out as AFL++ 4.30 to 4.40 do: a header and a row for each site.
#ifndef RFUZZ_COMPARE_LOG_H
#define RFUZZ_COMPARE_LOG_H

#include <stdint.h>

enum {
  LOG_SITES = 1 << 16,
  INTEGER_SLOTS = 32,
  MEMORY_SLOTS = 16,
  OPERAND_LEN = 32,
  // Set in a length when the operand is a C string.
  IS_TEXT = 0x80,
};

struct site_header {
  uint16_t hits : 6;
  uint16_t last_byte : 5;
  uint16_t is_memory : 1;
  uint16_t relation : 4;
};

struct record {
  uint8_t left[OPERAND_LEN];
  uint8_t right[OPERAND_LEN];
  uint8_t left_len;
  uint8_t right_len;
  uint8_t unused[6];
};

struct compare_log {
  struct site_header headers[LOG_SITES];
  struct record rows[LOG_SITES][INTEGER_SLOTS];
};

_Static_assert(sizeof(struct compare_log) == 151126016, "fuzzers rely on this layout");

#endif
