// Exceptions must unwind through counted code.
#include <cstdio>
#include <stdexcept>
#include <vector>

static volatile int sink;

struct Guard {
  ~Guard() { sink = 1; }
};

namespace codec {

template <typename T, int Limit>
__attribute__((noinline)) void check(const std::vector<T> &items) {
  Guard guard;
  if (items.size() > Limit) throw std::length_error("<b>long</b>");
  sink = 2;  // not thrown
}

}  // namespace codec

int main() {
  std::vector<int> items;
  for (int letter; (letter = getchar()) != EOF;) items.push_back(letter);
  try {
    codec::check<int, 3>(items);
    sink = 3;  // after call
  } catch (const std::length_error &) {
    sink = 4;  // caught
  } catch (...) {
    sink = 5;  // other
  }
  return 0;
}
