// Barriers on values computed from the input, with no edge on the way. The first argument picks
// one.
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

static uint8_t input[32];

#define READER(name, type)                              \
  static type name(size_t at) {                         \
    type value;                                         \
    __builtin_memcpy(&value, input + at, sizeof value); \
    return value;                                       \
  }
READER(u16, uint16_t)
READER(u32, uint32_t)
READER(i32, int32_t)
READER(u64, uint64_t)
READER(f32, float)
READER(f64, double)

// Keeps the compiler from solving the compare itself.
#define OPAQUE(value)                          \
  ({                                           \
    volatile __typeof__(value) copy = (value); \
    copy;                                      \
  })

static uint32_t hash(size_t from, size_t to, uint32_t state) {
  for (size_t at = from; at < to; at++) state = (state ^ input[at]) * 0x01000193 + (state >> 19);
  return state;
}

static int passes(char barrier) {
  switch (barrier) {
    case 'a':
      return (u32(0) == 0x52494646) & (u32(9) == 0x57415645) & (u64(20) == 0x0123456789abcdef);
    case 'l':
      return OPAQUE(u32(3) * 2654435761U + 12345) == 0xfeedface;
    case 't':
      return OPAQUE(40503U * u16(4) + 977U * u16(10)) == 40503U * 51234 + 977U * 60001;
    case 'm':
      return OPAQUE((uint64_t)u32(8) * u32(8) + u32(8) / 3) ==
             1234567891ULL * 1234567891 + 411522630;
    case 'w':
      return OPAQUE(u32(5) * 3) > 3000000000U && OPAQUE(u32(5) * 3) < 3000000007U;
    case 's':
      return -77777790 < i32(12) && i32(12) < -77777787;
    case 'f':
      return OPAQUE(f32(4) * 2) == 2468.25F;
    case 'd':
      return OPAQUE(f64(16) * 3 + 1) > -98765.4321 && OPAQUE(f64(16) * 3 + 1) < -98765.43209;
    case 'c':
      return hash(4, 24, 1) == u32(0) && input[6] % 32 == 18 && u32(12) == 0xc001d00d;
    case 'n':
      return hash(0, 28, 2) == __builtin_bswap32(u32(28)) && hash(8, 24, 3) == u32(2) &&
             input[9] % 32 == 18 && u32(16) == 0xc001d00d;
    default:
      return 0;
  }
}

int main(int argc, char **argv) {
  if (read(STDIN_FILENO, input, sizeof input) == sizeof input && passes(argv[argc - 1][0])) abort();
  return 0;
}
