// Runs a harness on files, many times over in one process: repeat_main ROUNDS FILE...
// It aborts on an error, since showmap passes on a crash but not an exit code.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int main(int argc, char **argv) {
  enum { MOST_FILES = 1 << 16 };
  static uint8_t pool[1 << 26];
  static size_t starts[MOST_FILES + 1];
  int count = argc - 2;
  if (count < 1 || count > MOST_FILES) abort();
  for (int index = 0; index < count; index++) {
    FILE *file = fopen(argv[index + 2], "rb");
    if (!file) abort();
    size_t start = starts[index];
    starts[index + 1] = start + fread(pool + start, 1, sizeof pool - start, file);
    fclose(file);
  }
  for (int rounds = atoi(argv[1]); rounds > 0; rounds--) {
    for (int index = 0; index < count; index++) {
      LLVMFuzzerTestOneInput(pool + starts[index], starts[index + 1] - starts[index]);
    }
  }
  return 0;
}
