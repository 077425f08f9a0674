// Has paths that no fuzzer finds by itself, so an instance that reaches one was given the key.
// Key n is the 8 bytes of n * 0x9e3779b97f4a7c15. Usage: locks INPUT [LOG]
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

enum { CRASHING_KEY = 5, LOGGED_KEY = 6 };

// Volatile, or the compiler would compare the input with the keys themselves.
static volatile uint64_t inverse = 0xf1de83e19937733d;
static volatile unsigned sink;

int main(int argc, char **argv) {
  uint64_t input = 0;
  int file = argc > 1 ? open(argv[1], O_RDONLY) : STDIN_FILENO;
  if (file < 0 || read(file, &input, sizeof input) < 0) return 1;
  uint64_t key = input * inverse;

  // Adds a byte to the log for each run of this key, with no branch that would get it queued.
  int log = argc > 2 ? open(argv[2], O_WRONLY | O_APPEND | O_CREAT, 0600) : -1;
  if (log >= 0 && write(log, "x", key == LOGGED_KEY) < 0) return 1;

#ifdef STALLS
  // Key 1 hangs and key 2 is slow, both on the same edges.
  usleep((key == 1) * 60000000u + (key == 2) * 200000u);
#endif
  if (key == 1) sink += 1;
  if (key == 2) sink ^= 2;
  if (key == 3) sink *= 3;
  if (key == 4) sink |= 4;
  if (key == CRASHING_KEY) abort();
  return 0;
}
