// Faults that no edge leads to: only a count, a length or a depth grows on the way. The first
// argument picks one.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static uint8_t input[1 << 20];
static size_t length;
static volatile unsigned sink;

// Forty bytes must all be right, and only their joint error is compared.
static int matches_pattern(void) {
  if (length < 40) return 0;
  unsigned error = 0;
  for (unsigned at = 0; at < 40; at++)
    error += (unsigned)abs((input[at] >> 7) - (int)(0x9d2c5680a7 >> at & 1));
  volatile unsigned total = error;
  return total == 0;
}

// Stands for a copy into a buffer of this size.
static int has_long_name(void) {
  return !memcmp(input, "name=", 5) && strcspn((char *)input, ";") > 3000;
}

__attribute__((noinline)) static void descend(const uint8_t *text) {
  volatile uint8_t frame[32] = {*text};
  if (text[0] == '(' && text[1] == '[') descend(text + 2);
  sink = frame[0];
}

int main(int argc, char **argv) {
  for (ssize_t got = 0; (got = read(STDIN_FILENO, input + length, sizeof input - 2 - length)) > 0;)
    length += (size_t)got;
  char fault = argv[argc - 1][0];
  if ((fault == 'p' && matches_pattern()) || (fault == 'n' && has_long_name())) abort();
  if (fault == 'r') descend(input);
  return 0;
}
