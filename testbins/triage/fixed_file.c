// Reads the file "input" in its working directory, and aborts at the planted fault.
#include <stdio.h>
#include <stdlib.h>

#include "planted.h"

int main(void) {
  uint8_t data[16];
  FILE *file = fopen("input", "rb");
  if (!file) return 1;
  size_t size = fread(data, 1, sizeof data, file);
  (void)fclose(file);
  if (reaches_fault(data, size)) abort();  // fault: fixed_file
  return 0;
}
