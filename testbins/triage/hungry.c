// Uses too much memory, in one of three places, and frees none of it.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { BLOCK = 8 << 20, BLOCKS = 16 };

static void *volatile kept;

int main(void) {
  int place = getchar();
  for (int count = 0; count < BLOCKS; count++) {
    if (place == 'r') kept = malloc(BLOCK);            // fault: rows
    if (place == 'c') kept = calloc(BLOCK, 1);         // fault: columns
    if (place == 'b') kept = malloc(1UL << 50);        // fault: block
    if (kept || place == 'b') memset(kept, 1, BLOCK);  // fault: fill
  }
  // ASan checks its limit ten times a second.
  if (getchar() == 'w') sleep(30);
  return 0;
}
