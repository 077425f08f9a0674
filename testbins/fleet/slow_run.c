// Once there is a file named "seconds", a run never ends, and adds a byte to it each second.
#include <fcntl.h>
#include <unistd.h>

int main(void) {
  char input[1];
  if (read(STDIN_FILENO, input, sizeof input) < 0) return 1;
  int seconds = open("seconds", O_WRONLY | O_APPEND | O_CLOEXEC);
  while (seconds >= 0 && write(seconds, ".", 1) == 1) sleep(1);
  return 0;
}
