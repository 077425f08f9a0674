// Aborts on an input that starts with "OPEN SESAME", after an optional '!'. It knows only a hash
// of those words, so no search finds them: they must come from a custom mutator.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { PASSWORD_LEN = 11 };

static volatile unsigned sink;

int main(int argc, char **argv) {
  uint8_t data[64] = {0};
  FILE *file = argc > 1 ? fopen(argv[1], "rb") : stdin;
  if (!file) return 1;
  size_t size = fread(data, 1, sizeof data, file);
  (void)fclose(file);

  // The path depends on two bits of the first byte, and on nothing else.
  if (data[0] & 1U) sink += 1;
  if (data[0] & 2U) sink ^= 2;

  const uint8_t *words = data + (data[0] == '!');
  uint64_t hash = 0xcbf29ce484222325U;
  for (size_t at = 0; at < PASSWORD_LEN; at++) hash = (hash ^ words[at]) * 0x100000001b3U;
  if (hash == 0xe8fab34ce5246091U) abort();
  return size == 0;
}
