// An AFL_POST_LIBRARY as AFL 2.57 takes it: puts the input in capitals.
#include <ctype.h>

const unsigned char *afl_postprocess(const unsigned char *input, unsigned *len) {
  static unsigned char output[64];
  if (*len > sizeof output) *len = sizeof output;
  for (unsigned at = 0; at < *len; at++) output[at] = toupper(input[at]);
  return output;
}
