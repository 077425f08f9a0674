// bad_server FAULT [PID]: a forkserver that breaks the protocol, in its greeting or on some runs.
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "server.h"

static const char *fault;

static int is(const char *name) { return strcmp(fault, name) == 0; }

static void greet(void) {
  (void)fprintf(stderr, "bad server starting\n");
  if (is("exits")) exit(7);
  if (is("crashes")) abort();
  if (is("sleeps")) pause();
  if (is("version-2")) send_word(VERSION_1 + 1);
  if (is("cannot-attach")) send_word(0xeffe0008);
  greet_versioned(is("new-option") ? 0x5 : 1, is("huge-map") ? 0xfffffff0 : 64);
}

int main(int argc, char **argv) {
  if (argc < 2) return 1;
  fault = argv[1];
  uint8_t *map = attach("__AFL_SHM_ID");
  greet();
  for (int run = 1;; run++) {
    await_word();
    map[1] = 1;
    if (is("always-dies")) return 1;
    if (run < 3) {
      if (fork_run()) return 0;
    } else if (is("bad-pid")) {
      send_word((uint32_t)-5);
    } else if (is("bad-status")) {
      send_word((uint32_t)getpid());
      send_word(0x12345678);
    } else if (is("foreign-pid") && argc > 2) {
      send_word((uint32_t)strtol(argv[2], NULL, 10));
      (void)raise(SIGSTOP);
    }
  }
}
