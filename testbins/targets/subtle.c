// At the planted fault, does one thing wrong for each sanitizer, and nothing that crashes by
// itself.
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>

#include "planted.h"

static volatile int shared;
static volatile int *volatile block;

static void *race(void *unused) {
  shared = 1;
  return unused;
}

int main(int argc, char **argv) {
  if (!input_reaches_fault(argc, argv)) return 0;
  shared = INT_MAX;
  shared += argc;

  for (int leaks = 0; leaks < 100; leaks++) block = malloc(64);
  if (block[3]) planted_sink = 5;

  pthread_t thread = 0;
  if (pthread_create(&thread, NULL, race, NULL) != 0) return 1;
  shared = 2;
  return pthread_join(thread, NULL);
}
