// Does the start-up that its argument names, and only then reads its input.
//
//   starter START-UP FILE     or     starter START-UP < FILE
#include <fcntl.h>
#include <locale.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) \
  if (!(condition)) abort()

static volatile unsigned sink;

static long milliseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static unsigned *build_table(void) {
  enum { ENTRIES = 100000 };
  unsigned *table = malloc(ENTRIES * sizeof *table);
  for (unsigned n = 0; n < ENTRIES; n++) table[n] = n % 3 ? n : n * n;
  return table;
}

static long size_of(const char *path) {
  struct stat status = {0};
  stat(path, &status);
  return status.st_size;
}

static void append(const char *path, const void *bytes, size_t length) {
  int fd = open(path, O_WRONLY | O_APPEND | O_CREAT, 0600);
  CHECK(write(fd, bytes, length) > 0 && close(fd) == 0);
}

int main(int argc, char **argv) {
  const char *start_up = argv[1];
  // It differs for each start-up that really happens.
  unsigned token = 0;
  int settings = open(argv[0], O_RDONLY);
  char magic[4];
  CHECK(read(open("/dev/urandom", O_RDONLY), &token, sizeof token) > 0 &&
        read(settings, magic, 1) == 1);
  setlocale(LC_ALL, "C.UTF-8");
  signal(SIGPIPE, SIG_IGN);
  unsigned *table = build_table();
  long started = !strcmp(start_up, "clock") ? milliseconds() : 0;
  long marks = !strcmp(start_up, "file") ? size_of("marks") : 0;
  long late_marks = !strcmp(start_up, "fork_file") ? size_of("marks") : -1;
  long length = !strcmp(start_up, "size") ? size_of(argc > 2 ? argv[2] : "/dev/stdin") : -1;

  static unsigned char input[1 << 20];
  long got = read(argc > 2 ? open(argv[2], O_RDONLY) : STDIN_FILENO, input, sizeof input);
  CHECK(read(settings, magic, 3) == 3 && !memcmp(magic, "ELF", 3));
  CHECK(table[input[0]] != 1U << 31 && (length < 0 || length == got));
  table[input[0]] = 1U << 31;
  if (input[0] & 1) close(settings);
  if (started) sink += milliseconds() > started;
  if (!strcmp(start_up, "file")) {
    CHECK(marks == size_of("marks"));
    append("marks", "x", 1);
  }
  if (late_marks >= 0) CHECK(late_marks == size_of("marks"));
  // The first call is declined, so only a fork gets to the second.
  if (late_marks >= 0 && input[0] % 16 == 0 && setsid() > 0) append("marks", "x", 1);
  if (!strcmp(start_up, "copy")) {
    CHECK(input[0] & 1 || !(fcntl(settings, F_GETFL) & O_NONBLOCK));
    fcntl(dup(settings), F_SETFL, O_NONBLOCK);
  }
  append("tokens", &token, sizeof token);
  return 0;
}
