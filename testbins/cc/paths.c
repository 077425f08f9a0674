// Takes the path that stdin spells: "aab" has an edge that "aaa" lacks, but no other block. An "x"
// crashes.
#include <stdio.h>

static volatile int sink;

__attribute__((noinline)) static void step(int letter) {
  if (letter == 'a') sink += 1;
  sink ^= 2;
  if (letter == 'x') sink = *(volatile int *)(size_t)(sink & 8);
}

int main(void) {
  for (int letter; (letter = getchar()) != EOF;) step(letter);
  return 0;
}
