// A C++ harness whose crash lies behind a 64-bit number and a string, which no guessing finds.
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <string>

extern "C" int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  uint64_t magic = 0;
  if (size < 20) return 0;
  std::memcpy(&magic, data, sizeof magic);
  if (magic != 0x8877665544332211) return 0;
  if (std::string(data + 8, data + 20) == "open sesame!") std::abort();
  return 0;
}
