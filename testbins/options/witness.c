// A program that writes down how it was run, so that tests can see an option's effect.
//
//   WITNESS_INPUTS=FILE   append each input, as one line of hex
//   WITNESS_FACTS=FILE    write NAME=VALUE lines: its environment, limits, parent and input file
//   WITNESS_DELAY=MS      sleep on every input
//   WITNESS_STALL=MS      sleep at the planted fault
//   WITNESS_NOISY=1       take a branch that depends on the clock
#define _GNU_SOURCE
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#include "../planted.h"

// Taking notes must not look like coverage. afl-cc skips a function whose symbol starts so.
#define UNSEEN(name) __asm__("ign." name) __attribute__((noinline))

static void note_input(const uint8_t *data, size_t size) UNSEEN("note_input");
static void note_facts(const char *input_file) UNSEEN("note_facts");
static void sleep_for(const char *variable) UNSEEN("sleep_for");

enum { MAX_INPUT = 4096 };

static void note_input(const uint8_t *data, size_t size) {
  static char line[(2 * MAX_INPUT) + 1];
  const char *path = getenv("WITNESS_INPUTS");
  if (!path) return;
  for (size_t at = 0; at < size; at++) {
    line[2 * at] = "0123456789abcdef"[data[at] >> 4];
    line[(2 * at) + 1] = "0123456789abcdef"[data[at] & 15];
  }
  line[2 * size] = '\n';
  int file = open(path, O_WRONLY | O_APPEND | O_CREAT, 0600);
  if (file < 0 || write(file, line, (2 * size) + 1) < 0) abort();
  close(file);
}

static void note_facts(const char *input_file) {
  const char *path = getenv("WITNESS_FACTS");
  FILE *file = path ? fopen(path, "wx") : NULL;
  if (!file) return;
  struct rlimit memory;
  struct rlimit core;
  cpu_set_t cores;
  getrlimit(RLIMIT_AS, &memory);
  getrlimit(RLIMIT_CORE, &core);
  sched_getaffinity(0, sizeof cores, &cores);
  (void)fprintf(file, "input=%s\nmemory=%lld\ncore_size=%lld\n", input_file,
                (long long)memory.rlim_cur, (long long)core.rlim_cur);
  (void)fprintf(file, "cores=%d\ncore=%d\n", CPU_COUNT(&cores), sched_getcpu());

  char parent[64];
  char program[256] = "";
  (void)snprintf(parent, sizeof parent, "/proc/%d/exe", getppid());
  if (readlink(parent, program, sizeof program - 1) > 0)
    (void)fprintf(file, "parent=%s\n", program);
  for (char **pair = environ; *pair; pair++) (void)fprintf(file, "%s\n", *pair);
  (void)fclose(file);
}

static void sleep_for(const char *variable) {
  const char *milliseconds = getenv(variable);
  if (milliseconds) usleep(1000 * strtoul(milliseconds, NULL, 10));
}

static void on_signal(int signal) {
  (void)signal;
  close(open("got-sigusr2", O_WRONLY | O_CREAT, 0600));
  _exit(0);
}

// Early enough for the forkserver to have it too.
__attribute__((constructor(101))) static void listen_for_signal(void) {
  (void)signal(SIGUSR2, on_signal);
}

int main(int argc, char **argv) {
  static uint8_t data[MAX_INPUT];
  FILE *file = argc > 1 ? fopen(argv[1], "rb") : stdin;
  if (!file) abort();
  size_t size = fread(data, 1, sizeof data, file);
  (void)fclose(file);

  (void)fputs("the witness speaks\n", stderr);
  note_input(data, size);
  note_facts(argc > 1 ? argv[1] : "stdin");
  sleep_for("WITNESS_DELAY");
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  if (getenv("WITNESS_NOISY") && __builtin_parityl(now.tv_nsec)) planted_sink = 5;
  if (reaches_fault(data, size)) sleep_for("WITNESS_STALL");
  return 0;
}
