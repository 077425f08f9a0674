// Writes its own coverage, so that every compiler gives the traces that the recorded campaign has.
// Aborts on "A", faults on "S" and hangs on "H", each as the fourth byte of stdin.
#include "../faults/server.h"

enum { MAP_SIZE = 64, OPTION_MAP_SIZE = 1, BYTES = 4, CLASSES = 4 };

__attribute__((noinline)) static void write_to_nowhere(void) { *(volatile int *)8 = 1; }

int main(void) {
  static uint8_t own_map[MAP_SIZE];
  uint8_t *map = own_map;
  if (getenv("__AFL_SHM_ID")) {
    map = attach("__AFL_SHM_ID");
    greet_versioned(OPTION_MAP_SIZE, MAP_SIZE);
    serve();
  }
  uint8_t input[BYTES] = {0};
  ssize_t length = read(STDIN_FILENO, input, sizeof input);
  map[0] = 1;
  for (ssize_t at = 0; at < length && at < BYTES - 1; at++)
    map[1 + at * CLASSES + input[at] / 64] = 1;
  if (input[3] == 'A' || input[3] == 'S' || input[3] == 'H') map[input[3] / 2] = 1;
  if (input[3] == 'A') abort();
  if (input[3] == 'S') write_to_nowhere();
  while (input[3] == 'H') pause();
  return 0;
}
