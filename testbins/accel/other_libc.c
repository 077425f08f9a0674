// A library that stands in for parts of another libc.
#include <stdlib.h>
#include <string.h>

#ifdef VERSION
const char *gnu_get_libc_version(void) { return VERSION; }
#else
// Linked to start first, like libpthread before glibc 2.34. Aborts if a program that it executed
// would get the accelerator's library.
__attribute__((constructor)) static void start(int argc, char **argv, char **environment) {
  (void)argc, (void)argv;
  for (; *environment; environment++)
    if (!strncmp(*environment, "LD_PRELOAD=", 11) && strstr(*environment, "/proc/self/fd")) abort();
}
#endif
