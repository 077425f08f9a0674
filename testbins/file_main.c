// Turns a harness into an ordinary program, which reads the file that it is given or stdin.
#include <stdint.h>
#include <stdio.h>

#ifdef __cplusplus
extern "C"
#endif
    int
    LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int main(int argc, char **argv) {
  static uint8_t data[1 << 20];
  FILE *file = argc > 1 ? fopen(argv[1], "rb") : stdin;
  if (!file) return 1;
  return LLVMFuzzerTestOneInput(data, fread(data, 1, sizeof data, file));
}
