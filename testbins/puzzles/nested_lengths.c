// Crashes on a long name, which takes an insert and two lengths that both agree with it.
//
//   u32 box length | u16 name length | name | "<name/>" | padding | "<box/>"
//                  `------------------- the box -----------------'
#include <stdint.h>
#include <stdlib.h>

static volatile unsigned sink;

// Branches on nothing but the whole, so that a near miss shows no new coverage.
static unsigned differs(const uint8_t *data, size_t size, size_t at, const char *tag) {
  unsigned differences = 0;
  for (size_t offset = 0; tag[offset]; offset++) {
    differences |= data[(at + offset) % size] ^ (uint8_t)tag[offset];
  }
  return differences;
}

// Stands for the parser behind the checks, whose edges a wrong length loses.
__attribute__((noinline)) static void interpret(void) {
  for (unsigned round = 0; round < 6; round++) {
    if (sink & 1U) sink += 3;
    if (sink & 2U) sink ^= 5;
    if (round & 1U) sink += 7;
    if (round & 2U) sink ^= 9;
  }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size < 6) return 0;
  size_t box = data[0] | data[1] << 8U | data[2] << 16U | (size_t)data[3] << 24U;
  size_t name = data[4] << 8U | data[5];
  unsigned faults = (box + 10 != size) | (name + 9 > box);
  faults |= differs(data, size, 4 + box, "<box/>") | differs(data, size, 6 + name, "<name/>");
  if (faults) return 0;
  sink = 0;
  interpret();
  if (name - 20 <= 10) abort();
  return 0;
}
