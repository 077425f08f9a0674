// An ordinary program that never crashes or hangs. It exits with 1 at the planted fault.
#include "planted.h"

int main(int argc, char **argv) { return input_reaches_fault(argc, argv); }
