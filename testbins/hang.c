// An ordinary program that sleeps for ever at the planted fault.
#include <unistd.h>

#include "planted.h"

int main(int argc, char **argv) {
  if (!input_reaches_fault(argc, argv)) return 0;
  for (;;) pause();
}
