// Compares its input with a constant in each way that the runtime logs.
#include <stdint.h>
#include <string.h>
#include <strings.h>

static volatile int sink;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  char text[17] = {0};
  uint64_t wide;
  uint32_t narrow;
  if (size < 16) return 0;
  memcpy(text, data, 16);
  memcpy(&wide, data, sizeof wide);
  memcpy(&narrow, data + 8, sizeof narrow);
  if (wide == 0x1122334455667788) sink = 1;
  switch (narrow) {
    case 0x0badf00d:
      sink += 2;
      break;
    case 0x600dcafe:
      sink *= 3;
      break;
    case 0x7e57ab1e:
      sink ^= 4;
      break;
    default:
      break;
  }
  if (memcmp(data, "by-memcmp", 9) == 0) sink = 5;
  if (strcmp(text, "by-strcmp") == 0) sink = 6;
  if (strncasecmp(text, "by-strncasecmp, cut", 14) == 0) sink = 7;
  if (strstr(text, "by-strstr")) sink = 8;
  return 0;
}
