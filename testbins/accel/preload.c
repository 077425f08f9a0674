// A library for AFL_PRELOAD whose presence a target can detect.
#include <unistd.h>

pid_t getppid(void) { return 424242; }
