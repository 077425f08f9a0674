// More code lies behind an option than behind the input's gate. It checks no errors.
#include <fcntl.h>
#include <unistd.h>

static volatile int sink;

int main(int argc, char **argv) {
  if (argc > 2) {
    sink = 1;  // behind option
    sink = 2;
    sink = 3;
  }
  char letter = 0;
  sink = (int)read(argc > 1 ? open(argv[1], O_RDONLY) : STDIN_FILENO, &letter, 1);
  if (letter == 'x') {
    sink += 4;  // behind gate
    sink += 5;
  }
  return 0;
}
