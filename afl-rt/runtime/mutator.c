// Serves a harness's own mutator and crossover to rfuzz, which starts the harness once more for
// this, with a socket as its stdin. src/plugin/harness.rs is the other end and has the protocol.
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#include "harness.h"

enum { PROTOCOL_VERSION = 1 };
enum { HAS_MUTATOR = 1, HAS_CROSSOVER = 2 };
enum tag { HELLO = 1, READY, OUTPUT, MUTATE, DONE };

// As in libFuzzer, a mutation is made on top of the last, up to this many times.
enum { LONGEST_CHAIN = 5 };
enum { CROSSOVER_ODDS = 4 };
// A slow mutator yields fewer inputs, so that rfuzz stays responsive.
enum { REQUEST_MILLISECONDS = 250 };

struct frame {
  uint32_t tag;
  uint32_t value;
  uint32_t len;
};

struct request {
  uint32_t count;
  uint32_t byte_budget;
  uint32_t max_len;
  uint32_t seed;
};

struct input {
  uint8_t *data;
  size_t len;
};

static int channel = -1;
// Frames wait here until rfuzz must answer one, to save waking it for each.
static uint8_t *pending;
static size_t pending_len;
static size_t pending_capacity;

static void receive(void *buffer, size_t len) {
  if (__rfuzz_read(channel, buffer, len) != len) _exit(EXIT_SUCCESS);
}

static size_t receive_input(uint8_t *buffer, size_t capacity) {
  uint32_t len;
  receive(&len, sizeof len);
  if (len > capacity) _exit(EXIT_FAILURE);
  receive(buffer, len);
  return len;
}

static void send_frame(enum tag tag, size_t value, const uint8_t *data, size_t len) {
  struct frame frame = {tag, (uint32_t)value, (uint32_t)len};
  size_t end = pending_len + sizeof frame + len;
  if (end > pending_capacity) {
    pending_capacity = 2 * end;
    pending = __rfuzz_resize(pending, pending_capacity);
  }
  memcpy(pending + pending_len, &frame, sizeof frame);
  if (len > 0) memcpy(pending + end - len, data, len);
  pending_len = end;
  if (tag == OUTPUT) return;
  if (!__rfuzz_write(channel, pending, pending_len)) _exit(EXIT_SUCCESS);
  pending_len = 0;
}

// Outside the server there is no fuzzer to ask, and the data stays as it is.
size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t max_size) {
  if (max_size > MAX_INPUT_LEN) max_size = MAX_INPUT_LEN;
  if (size > max_size) size = max_size;
  if (channel < 0) return size;
  send_frame(MUTATE, max_size, data, size);
  return receive_input(data, max_size);
}

static uint32_t next_random(uint64_t *state) {
  *state = *state * UINT64_C(6364136223846793005) + 1;
  return (uint32_t)(*state >> 32);
}

static int64_t milliseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

// Begins a chain in `work`. Says whether it is a new input already.
static bool begin_chain(struct input *work, struct input parent, struct input other, size_t max_len,
                        uint64_t *random) {
  bool prefers_crossover = other.len > 0 && next_random(random) % CROSSOVER_ODDS == 0;
  if (LLVMFuzzerCustomCrossOver && (prefers_crossover || !LLVMFuzzerCustomMutator)) {
    if (other.len == 0) other = parent;
    unpoison_parameters(7);
    work->len = LLVMFuzzerCustomCrossOver(parent.data, parent.len, other.data, other.len,
                                          work->data, max_len, next_random(random));
    return true;
  }
  work->len = parent.len < max_len ? parent.len : max_len;
  memcpy(work->data, parent.data, work->len);
  return false;
}

static void answer(struct request request, struct input parent, struct input other,
                   struct input work) {
  uint64_t random = request.seed;
  int64_t deadline = milliseconds() + REQUEST_MILLISECONDS;
  size_t bytes = 0;
  unsigned chain = 0;
  for (uint32_t made = 0; made < request.count; made++) {
    bool is_new = false;
    if (chain == 0) {
      chain = LLVMFuzzerCustomMutator ? 1 + next_random(&random) % LONGEST_CHAIN : 1;
      is_new = begin_chain(&work, parent, other, request.max_len, &random);
    }
    if (!is_new && LLVMFuzzerCustomMutator) {
      unpoison_parameters(4);
      work.len =
          LLVMFuzzerCustomMutator(work.data, work.len, request.max_len, next_random(&random));
    }
    // Zero is how a mutator declines.
    bool is_usable = work.len > 0 && work.len <= request.max_len;
    chain = is_usable ? chain - 1 : 0;
    if (is_usable) send_frame(OUTPUT, 0, work.data, work.len);
    bytes += is_usable ? work.len : 0;
    if (bytes >= request.byte_budget || milliseconds() > deadline) break;
  }
  send_frame(DONE, 0, NULL, 0);
}

// Moves the socket out of the harness's way, and sees that a fault leaves nothing behind.
static void open_channel(void) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  // A limit of 1, unlike 0, also keeps a dump from a piped core_pattern.
  setrlimit(RLIMIT_CORE, &(struct rlimit){1, 1});
  channel = fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
  close(STDIN_FILENO);
  if (channel < 0 || open("/dev/null", O_RDONLY) != STDIN_FILENO) _exit(EXIT_FAILURE);
}

void __rfuzz_serve_mutations(int *argc, char ***argv) {
  KEEP_SIGNATURE("##SIG_RFUZZ_MUTATOR##");
  if (!getenv("__RFUZZ_MUTATOR_SERVER")) return;
  open_channel();
  uint8_t abilities =
      (LLVMFuzzerCustomMutator ? HAS_MUTATOR : 0) | (LLVMFuzzerCustomCrossOver ? HAS_CROSSOVER : 0);
  send_frame(HELLO, PROTOCOL_VERSION, &abilities, sizeof abilities);
  if (!abilities) _exit(EXIT_SUCCESS);
  initialize_harness(argc, argv);
  send_frame(READY, 0, NULL, 0);

  struct input parent = {.data = __rfuzz_resize(NULL, MAX_INPUT_LEN)};
  struct input other = {.data = __rfuzz_resize(NULL, MAX_INPUT_LEN)};
  struct input work = {.data = __rfuzz_resize(NULL, MAX_INPUT_LEN)};
  for (;;) {
    struct request request;
    receive(&request, sizeof request);
    parent.len = receive_input(parent.data, MAX_INPUT_LEN);
    other.len = receive_input(other.data, MAX_INPUT_LEN);
    answer(request, parent, other, work);
  }
}
