// A program that compares its stdin with a keyword, which afl-clang-lto offers as a token.
#include <stdio.h>
#include <string.h>

int main(void) {
  char line[32] = "";
  if (fread(line, 1, sizeof line - 1, stdin) == 0) return 0;
  if (strcmp(line, "sesame") == 0) (void)puts("open");
  return 0;
}
