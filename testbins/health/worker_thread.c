// A harness whose inputs go to a thread that it starts first. Aborts on a leading high bit.
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>

static pthread_barrier_t meeting;
static uint8_t first;

static void *work(void *unused) {
  (void)unused;
  for (;;) {
    pthread_barrier_wait(&meeting);
    if (first & 0x80) abort();
    pthread_barrier_wait(&meeting);
  }
}

int LLVMFuzzerInitialize(int *argc, char ***argv) {
  (void)argc, (void)argv;
  pthread_t thread;
  return pthread_barrier_init(&meeting, NULL, 2) || pthread_create(&thread, NULL, work, NULL);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  first = size ? data[0] : 0;
  pthread_barrier_wait(&meeting);
  pthread_barrier_wait(&meeting);
  return 0;
}
