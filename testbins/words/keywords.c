// Holds the kinds of string that a parser has: some are worth a place in a dictionary, some not.
#include <stdint.h>
#include <stdio.h>
#include <string.h>

static const char *const keywords[] = {"select", "where", "in", "join", "GROUP BY", "<!--"};
// Not const, or the compiler would compare it piecemeal.
const char *signature = "\x89MAGIC\r\n";

// The folder of a project may be named after a fuzzer.
#line 1 "afl-work/keywords.c"
int main(void) {
  char line[64] = {0};
  if (!fgets(line, sizeof line, stdin)) return puts("cannot read the input") < 0;
  if (strcmp(line, signature) == 0) return 2;

  uint32_t tag = 0;
  for (int at = 0; at < 4; at++) tag = tag << 8U | (uint8_t)line[at];
  if (tag == 0x43484e4bU) return 3;  // CHNK

  for (size_t index = 0; index < sizeof keywords / sizeof *keywords; index++) {
    if (strstr(line, keywords[index])) printf("%s:%zu\n", __FILE__, index);
  }
  return 0;
}
