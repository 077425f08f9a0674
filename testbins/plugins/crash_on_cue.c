// A custom mutator that changes nothing, and crashes once there is a file named "cue".
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

void *afl_custom_init(void *afl, unsigned seed) {
  (void)seed;
  return afl;
}

size_t afl_custom_fuzz(void *state, uint8_t *buf, size_t len, uint8_t **out, const uint8_t *other,
                       size_t other_len, size_t max_len) {
  (void)state, (void)other, (void)other_len, (void)max_len;
  if (access("cue", F_OK) == 0) abort();
  *out = buf;
  return len;
}
