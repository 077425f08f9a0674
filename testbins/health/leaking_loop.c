// The leaking harness, in a persistent loop of its own.
#include <unistd.h>

#include "leaks.c"

int main(void) {
  while (__AFL_LOOP(50)) {
    uint8_t input[8];
    handle(input, (size_t)read(STDIN_FILENO, input, sizeof input));
  }
  return 0;
}
