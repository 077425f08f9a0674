// Crashes whatever its input, and says why.
#include <stdio.h>
#include <stdlib.h>

int main(void) {
  (void)fputs("doomed: no configuration file\n", stderr);
  abort();
}
