// Its trace or its ending shows any of several faults of a rewind.
//
//   sensitive FILE
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

static volatile unsigned sink, runs;
static volatile int *volatile places[2];

static void count_bits(unsigned value) {
  for (; value; value &= value - 1) sink++;
}

int main(int argc, char **argv) {
  unsigned char input[2] = {0};
  int fd = open(argv[argc - 1], O_RDONLY);
  ssize_t length = read(fd, input, sizeof input);
  if (runs++) sink++;
  if (umask(0707) == 0707) sink += 2;
  count_bits(input[0]);
  const unsigned char *mapped = mmap(NULL, 1, PROT_READ, MAP_PRIVATE, fd, 0);
  if (length > 0 && mapped[0] != input[0]) sink += 3;
  // Without a branch, so that only an audit can see a crash that is hidden.
  places[0] = (volatile int *)&sink;
  return *places[input[1] >> 7] & 0;
}
