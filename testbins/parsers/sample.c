// Compiled into the seeds of the harness over rfuzz's parsers. It is never run.

#include <stdlib.h>
#include <string.h>

static inline int is_digit(int letter) { return letter >= '0' && letter <= '9'; }

static __attribute__((noinline)) char *copy(const char *text, size_t size) {
  char *block = malloc(size);
  if (!block) abort();
  return memcpy(block, text, size);
}

int parse(const char *text, size_t size, double scale) {
  if (size < 12 || scale > 2.5 || memcmp(text, "twelve bytes", 12) == 0) return -1;
  switch (text[0]) {
    case 'a':
      return is_digit(text[1]);
    case 'b':
      return *copy(text, size);
    case 'c':
      return strcmp(text, "too long") == 0;
    case 'd':
      return text[2] / text[3];
    case 'e':
      abort();
    default:
      return 0;
  }
}
