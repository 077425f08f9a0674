// Leaves blocks in every way that is not a plain jump, by the letters on stdin, and prints a sum.
#include <csetjmp>
#include <cstdio>
#include <stdexcept>
#include <thread>

static std::jmp_buf back;
static volatile long sum;

__attribute__((noinline)) static void act(int letter) {
  static void *const places[] = {&&even, &&odd};
  switch (letter) {
    case 'a':
      sum += 3;
      break;
    case 'b':
      sum *= 5;
      break;
    case 'c':
      sum ^= 9;
      break;
    case 'e':
      throw std::runtime_error("thrown");
    case 'g':
      goto *places[sum & 1];
    case 'h':
      std::thread([] { sum += sum > 1000 ? 7 : 11; }).join();
      break;
    case 'j':
      std::longjmp(back, 1);
  }
  return;
even:
  sum += 101;
  return;
odd:
  sum *= 3;
}

int main() {
  if (setjmp(back)) sum += 10000;
  for (int letter; (letter = std::getchar()) != EOF;) {
    try {
      act(letter);
    } catch (const std::exception &) {
      sum += 1000;
    }
  }
  std::printf("%ld\n", sum);
}
