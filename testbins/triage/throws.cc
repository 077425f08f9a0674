// Lets an exception escape from the standard library.
#include <cstddef>
#include <cstdint>
#include <vector>

namespace table {
__attribute__((noinline)) int look_up(std::size_t index) {
  const std::vector<int> cells(3);
  return cells.at(index);  // fault: look_up
}
}  // namespace table

extern "C" int LLVMFuzzerTestOneInput(const uint8_t *data, std::size_t size) {
  return size > 0 && table::look_up(data[0]) > 0;
}
