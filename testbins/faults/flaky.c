// Faults that depend on the number of the run. Usage: flaky crash|late-crash|stall COUNTER NUMBER.
// Each run adds a byte to the file COUNTER. No branch depends on the number, so the fault
// shows in no edge.
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

enum { STALL_PERIOD = 10, FOREVER_SECONDS = 1000 };

int main(int argc, char **argv) {
  unsigned char first = 0;
  if (argc != 4 || read(STDIN_FILENO, &first, 1) < 0) return 1;
  int counter = open(argv[2], O_WRONLY | O_CREAT | O_APPEND, 0600);
  if (write(counter, "+", 1) != 1) return 1;
  long run = lseek(counter, 0, SEEK_CUR), number = atol(argv[3]);

  if (argv[1][0] == 'l') sleep(FOREVER_SECONDS * (run == 1));
  if (argv[1][0] != 's') return raise(SIGABRT * (run == number));

  // Up to run NUMBER a few runs stall, as on a busy machine. After it, half of all inputs hang.
  volatile int is_noise = (run > number / 2) & (run < number) & (run % STALL_PERIOD == 0);
  volatile int is_hang = (run > number) & first;
  sleep(FOREVER_SECONDS * (is_noise | is_hang));
  return 0;
}
