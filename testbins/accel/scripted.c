// Does what its input says, and appends every input that it runs to the file that LOG names.
// Built with -DLOOP=n it is persistent, and with -DSHARED as well it reads shared memory.
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#ifdef SHARED
__AFL_FUZZ_INIT()
#endif

// A record is the process id, the length and the bytes.
static void log_input(const unsigned char *input, size_t length) {
  static unsigned char record[8 + 4096];
  const char *path = getenv("LOG");
  // Triage replays crashes in the background, with no map.
  if (!path || !getenv("__AFL_SHM_ID")) return;
  uint32_t header[] = {(uint32_t)getpid(), length < 4096 ? (uint32_t)length : 4096};
  memcpy(record, header, sizeof header);
  memcpy(record + sizeof header, input, header[1]);
  int log = open(path, O_WRONLY | O_APPEND | O_CREAT, 0600);
  if (write(log, record, sizeof header + header[1]) < 0) abort();
  close(log);
}

// Overwrites the start of every writable mapping of the accelerator's ring.
static void scribble(unsigned char seed) {
  FILE *maps = fopen("/proc/self/maps", "r");
  char line[512];
  while (fgets(line, sizeof line, maps)) {
    if (!strstr(line, "rfuzz-ring") || !strstr(line, " rw-s ")) continue;
    unsigned char *ring = (unsigned char *)strtoul(line, NULL, 16);
    for (unsigned at = 0; at < 8192; at++) ring[at] = seed & 1 ? seed : at % 4 ? 0 : seed / 2;
  }
  fclose(maps);
}

static void obey(const unsigned char *input, size_t length) {
  log_input(input, length);
  if (length < 2) return;
  if (getenv("SLOW")) usleep(30000);
  if (getenv("SCRIBBLE") && input[1] % 4 == 0) scribble(input[0]);
  if (getenv("HANG") && input[0] == 0xff && input[1] & 1) pause();
  if (getenv("CRASH") && input[0] == 0x80) abort();
  if (getenv("EXIT") && input[0] == 0x7f) _exit(input[1] & 1 ? 42 : 3);
}

static void run_once(const char *path) {
#ifdef SHARED
  (void)path;
  obey(__AFL_FUZZ_TESTCASE_BUF, __AFL_FUZZ_TESTCASE_LEN);
#else
  static unsigned char input[1 << 20];
  int fd = path ? open(path, O_RDONLY) : STDIN_FILENO;
  ssize_t length = read(fd, input, sizeof input);
  if (path) close(fd);
  obey(input, length > 0 ? (size_t)length : 0);
#endif
}

int main(int argc, char **argv) {
#ifdef SHARED
  __AFL_INIT();
#endif
  if (getenv("NO_FILES")) setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, 0});
#ifdef LOOP
  while (__AFL_LOOP(LOOP))
#endif
    run_once(argc > 1 ? argv[1] : NULL);
  return 0;
}
