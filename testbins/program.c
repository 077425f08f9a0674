// An ordinary program, reading a file or stdin, that aborts at the planted fault.
#include <stdlib.h>

#include "planted.h"

int main(int argc, char **argv) {
  if (input_reaches_fault(argc, argv)) abort();
  return 0;
}
