// Uses the selective coverage macros, as the first byte of stdin chooses. It is C and C++.
#include "../planted.h"

__AFL_COVERAGE()

int main(void) {
  int choice = getchar();
  if (choice == 'o' || choice == 'b') __AFL_COVERAGE_OFF();
  if (choice == 'b') __AFL_COVERAGE_ON();
  if (choice == 's') __AFL_COVERAGE_SKIP();
  input_reaches_fault(0, NULL);
  if (choice == 'd') __AFL_COVERAGE_DISCARD();
  return 0;
}
