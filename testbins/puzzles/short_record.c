// Reads a header's optional fields even if the header is too short for them, and so takes them from
// the body's tag. It crashes on a mode that no tag has, which takes a longer header.
//
//   u32 header length | version (2) | [ mode (1) | check (4) ] | "<body/>" | "<end/>"
#include <stdint.h>
#include <stdlib.h>

#include "tags.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size < 11) return 0;
  size_t header = data[0] | data[1] << 8U | data[2] << 16U | (size_t)data[3] << 24U;
  unsigned faults = (header + 17 != size) | differs(data, size, 7, "body");
  faults |= differs(data, size, 4 + header, "<body/><end/>");
  if (faults) return 0;
  interpret();
  if (data[6] >= 0x80) abort();
  return 0;
}
