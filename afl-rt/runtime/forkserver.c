// AFL's protocol: attaches the fuzzer's segments, shakes hands, and forks a child for each request.
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/shm.h>
#include <sys/wait.h>
#include <unistd.h>

#include "compare_log.h"
#include "core.h"

enum { CONTROL_FD = 198, STATUS_FD = 199 };

// The handshake of AFL++ 4.20 and later.
static const uint32_t VERSIONED_HELLO = 0x41464c01;
static const uint32_t VERSIONED_MAP_SIZE = 0x1;
static const uint32_t VERSIONED_SHARED_INPUT = 0x2;
static const uint32_t ERROR_CANNOT_ATTACH = 0xeffe0008;

// The handshake of AFL++ 2.64 to 4.10.
static const uint32_t OPTIONS_HELLO = 0x80000001;
static const uint32_t OPTIONS_MAP_SIZE = 0x40000000;
static const uint32_t OPTIONS_SHARED_INPUT = 0x01000000;
static const size_t OPTIONS_LARGEST_MAP = 1 << 23;

// Not left undefined, since gold gives such a hidden name an address.
WEAK bool __rfuzz_has_driver;

struct segment {
  uint8_t *start;
  size_t len;
};

// What a handshake settled.
struct terms {
  bool has_fuzzer;
  bool shares_input;
  // An older fuzzer does not answer the hello, so the word that was read is its first request.
  bool has_request;
};

static bool send_word(uint32_t word) { return __rfuzz_write(STATUS_FD, &word, sizeof word); }

static bool receive_word(uint32_t *word) {
  return __rfuzz_read(CONTROL_FD, word, sizeof *word) == sizeof *word;
}

static uint32_t expect_word(void) {
  uint32_t word;
  if (!receive_word(&word)) _exit(EXIT_FAILURE);
  return word;
}

// Attaches the segment that a variable names; there is none if it is not set.
static struct segment attach(const char *variable) {
  const char *text = getenv(variable);
  if (!text) return (struct segment){0};
  int id = (int)strtol(text, NULL, 10);
  void *start = shmat(id, NULL, 0);
  struct shmid_ds status;
  if ((intptr_t)start == -1 || shmctl(id, IPC_STAT, &status) != 0) {
    perror(variable);
    send_word(ERROR_CANNOT_ATTACH);
    _exit(EXIT_FAILURE);
  }
  return (struct segment){start, status.shm_segsz};
}

static struct terms greet_with_version(size_t map_len, bool offers_input) {
  if (!send_word(VERSIONED_HELLO)) return (struct terms){0};
  if (expect_word() != ~VERSIONED_HELLO) {
    return (struct terms){.has_fuzzer = true, .has_request = true};
  }
  send_word(VERSIONED_MAP_SIZE | (offers_input ? VERSIONED_SHARED_INPUT : 0));
  send_word((uint32_t)map_len);
  send_word(VERSIONED_HELLO);
  return (struct terms){.has_fuzzer = true, .shares_input = offers_input};
}

static struct terms greet_with_options(size_t map_len, bool offers_input) {
  uint32_t hello = OPTIONS_HELLO | (offers_input ? OPTIONS_SHARED_INPUT : 0);
  if (map_len <= OPTIONS_LARGEST_MAP) hello |= OPTIONS_MAP_SIZE | (uint32_t)(map_len - 1) << 1;
  if (!send_word(hello)) return (struct terms){0};
  bool accepted = offers_input && expect_word() == (OPTIONS_HELLO | OPTIONS_SHARED_INPUT);
  return (struct terms){true, accepted, offers_input && !accepted};
}

// Fuzzers that offer a test case segment without naming its size may not know the versioned
// hello, and would fall back to scanning their whole map.
static bool fuzzer_is_older(void) {
  return getenv("__AFL_SHM_FUZZ_ID") && !getenv("__AFL_SHM_FUZZ_MAP_SIZE");
}

static int wait_for(pid_t child) {
  int status;
  while (waitpid(child, &status, __rfuzz_is_persistent ? WUNTRACED : 0) < 0) {
    if (errno != EINTR) _exit(EXIT_FAILURE);
  }
  return status;
}

// Returns only in a child.
static void serve(bool has_request) {
  pid_t stopped = 0;
  uint32_t was_killed = 0;
  while (has_request || receive_word(&was_killed)) {
    has_request = false;
    // The child stopped itself just as the fuzzer gave up on it.
    if (stopped && was_killed) {
      kill(stopped, SIGKILL);
      wait_for(stopped);
      stopped = 0;
    }
    if (stopped) kill(stopped, SIGCONT);
    pid_t child = stopped ? stopped : fork();
    if (child == 0) return;
    if (child < 0) _exit(EXIT_FAILURE);
    send_word((uint32_t)child);
    int status = wait_for(child);
    stopped = WIFSTOPPED(status) ? child : 0;
    send_word((uint32_t)status);
  }
  _exit(EXIT_SUCCESS);
}

static void become_forkserver(bool has_request) {
  __rfuzz_is_persistent = getenv("__AFL_PERSISTENT") != NULL;
  // A handler of the program's own would reap the children.
  struct sigaction programs, by_default = {.sa_handler = SIG_DFL};
  unpoison(&by_default, sizeof by_default);
  sigaction(SIGCHLD, &by_default, &programs);
  serve(has_request);
  if (programs.sa_handler != SIG_DFL) sigaction(SIGCHLD, &programs, NULL);
  // A stopped child would never notice that its server has gone.
  if (__rfuzz_is_persistent) prctl(PR_SET_PDEATHSIG, SIGKILL);
  close(CONTROL_FD);
  close(STATUS_FD);
}

static void meet_fuzzer(void) {
  KEEP_SIGNATURE("##SIG_RFUZZ_CMPLOG##");
  struct segment map = attach("__AFL_SHM_ID");
  size_t map_len = __rfuzz_measure_map();
  struct segment log = attach("__AFL_CMPLOG_SHM_ID");
  bool log_fits = log.len >= sizeof(struct compare_log);
  if (map.start) __rfuzz_use_map(map.start, map.len, log_fits ? log.start : NULL);

  bool wants_input = __rfuzz_has_driver || (&__afl_sharedmem_fuzzing && __afl_sharedmem_fuzzing);
  struct segment input = wants_input ? attach("__AFL_SHM_FUZZ_ID") : (struct segment){0};
  struct terms terms = fuzzer_is_older() ? greet_with_options(map_len, input.start != NULL)
                                         : greet_with_version(map_len, input.start != NULL);
  if (terms.shares_input) {
    __afl_fuzz_len = (uint32_t *)input.start;
    __afl_fuzz_ptr = (uint8_t *)(__afl_fuzz_len + 1);
  }
  if (terms.has_fuzzer) become_forkserver(terms.has_request);
}

void __afl_manual_init(void) {
  static bool has_run;
  if (has_run) return;
  has_run = true;
  int programs_errno = errno;
  if (getenv("__AFL_SHM_ID") || fcntl(STATUS_FD, F_GETFD) != -1) meet_fuzzer();
  errno = programs_errno;
}

// The runtime is linked last, so the program's own constructors have run, once for all children.
__attribute__((constructor)) static void on_start(void) {
  if (getenv("AFL_DUMP_MAP_SIZE")) {
    printf("%zu\n", __rfuzz_measure_map());
    exit(UINT8_MAX);
  }
  if (!__rfuzz_has_driver && !getenv("__AFL_DEFER_FORKSRV")) __afl_manual_init();
}
