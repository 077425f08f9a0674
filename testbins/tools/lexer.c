// A harness whose traces differ widely from input to input. Aborts on "(!" if the brackets balance,
// and hangs on an input that starts with "~~".
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

static volatile unsigned sink;

#define TWO_WAYS(letter)       \
  case letter:                 \
    if (previous & 1) {        \
      sink += (letter);        \
    } else if (previous & 2) { \
      sink ^= (letter);        \
    }                          \
    break

static void scan(uint8_t byte, uint8_t previous) {
  switch (byte) {
    TWO_WAYS('a');
    TWO_WAYS('b');
    TWO_WAYS('c');
    TWO_WAYS('d');
    TWO_WAYS('e');
    TWO_WAYS('f');
    TWO_WAYS('g');
    TWO_WAYS('h');
    default:
      sink = 0;
  }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  int depth = 0;
  int is_armed = 0;
  while (size >= 2 && data[0] == '~' && data[1] == '~') pause();
  for (size_t at = 0; at < size && depth >= 0; at++) {
    uint8_t previous = at ? data[at - 1] : 0;
    depth += (data[at] == '(') - (data[at] == ')');
    is_armed |= previous == '(' && data[at] == '!';
    scan(data[at], previous);
  }
  if (is_armed && depth == 0) abort();
  return 0;
}
