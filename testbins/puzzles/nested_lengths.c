// Crashes on a long name, which takes an insert and two lengths that both agree with it.
//
//   u32 box length | u16 name length | name | "<name/>" | padding | "<box/>"
//                  `------------------- the box -----------------'
#include <stdint.h>
#include <stdlib.h>

#include "tags.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size < 6) return 0;
  size_t box = data[0] | data[1] << 8U | data[2] << 16U | (size_t)data[3] << 24U;
  size_t name = data[4] << 8U | data[5];
  unsigned faults = (box + 10 != size) | (name + 9 > box);
  faults |= differs(data, size, 4 + box, "<box/>") | differs(data, size, 6 + name, "<name/>");
  if (faults) return 0;
  interpret();
  if (name - 20 <= 10) abort();
  return 0;
}
