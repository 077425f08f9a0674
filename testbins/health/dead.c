// Ways in which a campaign tests nothing. The first argument picks one. Aborts on a leading 'X'.
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static volatile unsigned sink;

static void parse(int descriptor) {
  char input[8] = {0};
  ssize_t length = read(descriptor, input, sizeof input);
  if (input[0] == 'X') abort();
  if (length > 4) sink++;
  if (input[1] & 1) sink--;
}

static int convert(const char *input, const char *output) {
  if (open(output, O_WRONLY | O_CREAT | O_EXCL, 0600) < 0) {
    printf("convert: '%s' exists\n", output);
    return EXIT_FAILURE;
  }
  parse(open(input, O_RDONLY));
  return EXIT_SUCCESS;
}

int main(int argc, char **argv) {
  const char *way = argv[1];
  char path[PATH_MAX];
  char letter = 0;
  if (strcmp(way, "stdin") == 0) {
    parse(STDIN_FILENO);
  } else if (argc < 3) {
    (void)fputs("usage: dead WAY FILE\n", stderr);
    return 2;
  } else if (strcmp(way, "file") == 0) {
    parse(open(argv[2], O_RDONLY));
  } else if (strcmp(way, "rejects") == 0) {
    sink = (unsigned)read(open(argv[2], O_RDONLY), &letter, 1);
    (void)fputs("no licence found\n", stderr);
  } else if (strcmp(way, "output_beside") == 0) {
    (void)snprintf(path, sizeof path, "%s.out", argv[2]);
    return convert(argv[2], path);
  } else if (strcmp(way, "output_here") == 0) {
    return convert(argv[2], "result.out");
  } else if (strcmp(way, "locked_later") == 0) {
    if (access("lock", F_OK) == 0) return puts("cannot get the lock") < 0;
    parse(open(argv[2], O_RDONLY));
  } else if (strcmp(way, "litters") == 0) {
    // Crashes if it finds anything of an earlier run's.
    (void)snprintf(path, sizeof path, "%s.d", argv[2]);
    if (mkdir(path, 0700) != 0) abort();
    (void)snprintf(path, sizeof path, "%s.d/XXXXXX", argv[2]);
    if (read(open(argv[2], O_RDONLY), &letter, 1) == 1 && (letter & 1)) sink++;
    return mkstemp(path) < 0;
  } else if (strcmp(way, "loads") == 0) {
    if (read(STDIN_FILENO, &letter, 1) == 1 && (letter & 0x80)) return !dlopen(argv[2], RTLD_NOW);
  }
  return EXIT_SUCCESS;
}
