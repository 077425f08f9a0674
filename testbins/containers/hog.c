// On an input that starts with H, takes 100 MB and keeps it.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { SIZE = 100 << 20 };

static void *volatile kept;

int main(void) {
  if (getchar() != 'H') return 0;
  kept = malloc(SIZE);
  memset(kept, 1, SIZE);
  return pause();
}
