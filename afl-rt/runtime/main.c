// The `main` of a harness. It stands alone, so that the linker leaves it out of programs with one.
#include "harness.h"

int main(int argc, char **argv) {
  return LLVMFuzzerRunDriver(&argc, &argv, LLVMFuzzerTestOneInput);
}
