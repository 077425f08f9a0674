// An assertion that is inlined twice, and another beside it. clang makes one call of all three.
#include <assert.h>
#include <stdio.h>

static volatile int sink;

static void check_width(int width) {
  assert(width != 'w');  // fault: width
}

int main(void) {
  int inner = getchar(), outer = getchar();
  check_width(inner);
  sink = 1;
  check_width(outer);
  sink = 2;
  assert(inner != outer);  // fault: same
  return 0;
}
