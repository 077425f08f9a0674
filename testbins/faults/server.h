// The pieces of a forkserver, for stand-ins that no compiler builds.
#ifndef TESTBINS_FAULTS_SERVER_H
#define TESTBINS_FAULTS_SERVER_H

#include <stdint.h>
#include <stdlib.h>
#include <sys/shm.h>
#include <sys/wait.h>
#include <unistd.h>

enum { CONTROL_FD = 198, STATUS_FD = 199, VERSION_1 = 0x41464c01 };

static inline void send_word(uint32_t word) {
  if (write(STATUS_FD, &word, sizeof word) != sizeof word) _exit(1);
}

static inline void await_word(void) {
  uint32_t word = 0;
  if (read(CONTROL_FD, &word, sizeof word) != sizeof word) _exit(1);
}

static inline uint8_t *attach(const char *variable) {
  const char *id = getenv(variable);
  if (!id) _exit(1);
  return shmat((int)strtol(id, NULL, 10), NULL, 0);
}

static inline void greet_versioned(uint32_t options, uint32_t map_size) {
  send_word(VERSION_1);
  await_word();
  send_word(options);
  send_word(map_size);
  send_word(VERSION_1);
}

// Answers one request that has been read. Returns 1 in the child.
static inline int fork_run(void) {
  int status = 0;
  pid_t child = fork();
  if (child == 0) return 1;
  send_word((uint32_t)child);
  waitpid(child, &status, 0);
  send_word((uint32_t)status);
  return 0;
}

// Returns in each child.
static inline void serve(void) {
  do {
    await_word();
  } while (!fork_run());
}

#endif
