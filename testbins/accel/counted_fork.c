// A library with a fork of its own, to which the accelerator's must pass the call on.
#include <unistd.h>

pid_t __fork(void);

int forks_counted;

pid_t fork(void) {
  forks_counted++;
  return __fork();
}
