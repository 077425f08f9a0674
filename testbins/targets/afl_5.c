// Stands in for a target that AFL++ 5.03 built. The variable OPTIONS adds bits to its greeting, and
// GOAL names its fault. With -DPERSISTENT it loops, and takes its inputs from shared memory.
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "faults/server.h"

enum { BUG_MAP = 0x10, IJON = 0x04000000, C11 = 0x20000000, SHARED_INPUT = 0x2, MAP_SIZE = 0x1 };
// Not a multiple of 4, so that the bug map is not aligned without IJON.
enum { EDGES = 37, IJON_SET = 65536, IJON_MAXIMA = 4096, BUG_SLOTS = 16384 };
enum { ROWS = 65536, SET_ROWS = 4, RECORD = 72, ROW_RECORDS = 32, PAGE = 4096, PASSES = 1000 };

struct compare_log {
  uint16_t headers[ROWS];
  uint8_t rows[ROWS][ROW_RECORDS][RECORD];
  uint32_t site_ids[ROWS];
  uint16_t predicates[ROWS];
};

#ifdef PERSISTENT
static const char *volatile signature = "##SIG_AFL_PERSISTENT##";
#endif
static const char *volatile runtime_string = "AFL_OLD_FORKSERVER";

static uint8_t unshared_map[1 << 18];
static uint8_t *map = unshared_map, *ijon_maxima, *bug_map, *test_case;
static struct compare_log *compares;
static uint32_t options;
static const char *goal = "";

// The segment's size is not checked, and a write past its end faults.
static void attach_compare_log(const char *id) {
  void *room = mmap(NULL, sizeof *compares + PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  compares = shmat((int)strtol(id, NULL, 10), room, SHM_REMAP);
}

// The next record of the site's row, or null if its set has no room.
static uint8_t *next_record(uint32_t site, unsigned width, unsigned is_routine) {
  if (!compares) return NULL;
  uint32_t id = site * 2654435761U | 1, first = (id >> 18) * SET_ROWS;
  for (uint32_t row = first; row < first + SET_ROWS; row++) {
    if (compares->site_ids[row] && compares->site_ids[row] != id) continue;
    compares->site_ids[row] = id;
    compares->predicates[row] = 33;
    unsigned hits = compares->headers[row] & 63, most = is_routine ? 16 : 32;
    compares->headers[row] = (hits + (hits < most)) | (width - 1) << 6 | is_routine << 11;
    return compares->rows[row][hits % most];
  }
  return NULL;
}

static int integers_equal(uint32_t site, uint64_t left, uint64_t right) {
  uint8_t *record = left == right ? NULL : next_record(site, sizeof left, 0);
  if (record) {
    memcpy(record, &left, sizeof left);
    memcpy(record + 32, &right, sizeof right);
  }
  return left == right;
}

// As strncmp. Each operand is logged whole, and `count` beside them.
static int texts_equal(uint32_t site, const char *left, const char *right, uint8_t count) {
  uint8_t *record = next_record(site, count, 1);
  const char *sides[] = {left, right};
  for (int side = 0; record && side < 2; side++) {
    size_t length = strnlen(sides[side], 31) + 1;
    memcpy(record + 32 * side, sides[side], length);
    record[64 + side] = 0x80 | length;
    record[71] = count;
  }
  unsigned difference = 0;
  for (int at = 0; at < count; at++) difference |= left[at] ^ right[at];
  return !difference;
}

static void raise_slot(uint8_t *slot, uint32_t value) {
  uint32_t old = 0;
  memcpy(&old, slot, sizeof old);
  if (value > old) memcpy(slot, &value, sizeof value);
}

static void run(const uint8_t *data, size_t size) {
  char input[64] = {0};
  uint64_t word = 0;
  memcpy(input, data, size < sizeof input ? size : sizeof input - 1);
  memcpy(&word, input, sizeof word);
  uint32_t closeness = __builtin_popcountll(word ^ 0x9e3779b97f4a7c15);

  map[5]++;
  if (options & C11) raise_slot(map + 1, 4 + (uint8_t)input[0] * 3);
  if (ijon_maxima) raise_slot(ijon_maxima + 8 * 3, (uint8_t)input[1]);
  if (bug_map) {
    raise_slot(bug_map, (uint8_t)input[2] / 4);
    raise_slot(bug_map + 4 * (BUG_SLOTS - 1), closeness);
  }
  if (!strcmp(goal, "compares") && integers_equal(1, word, 0x7a31c4e95d86b2f7)) {
    map[6]++;
    if (texts_equal(2, input + 8, "Qx7#kLp-and-the-rest", 7)) abort();
  }
  if (!strcmp(goal, "maximum") && closeness >= 54) abort();
  if (!strcmp(goal, "oracle") && input[0] >> 4 == 'F' >> 4) {
    (void)fputs("[afl-bug] a budget was exceeded\n", stderr);
    _exit(134);
  }
}

static uint32_t lay_out_map(void) {
  uint32_t size = EDGES;
  if (options & IJON) {
    size = (size + 63) / 64 * 64 + IJON_SET;
    ijon_maxima = map + size;
    size += IJON_MAXIMA;
  }
  if (options & BUG_MAP) {
    bug_map = map + size;
    size += 4 * BUG_SLOTS;
  }
  return size;
}

// Returns in each child.
static void serve_stopping_children(void) {
  pid_t child = 0;
  for (int status = 0;;) {
    uint32_t was_killed = 0;
    if (read(CONTROL_FD, &was_killed, sizeof was_killed) != sizeof was_killed) _exit(1);
    if (WIFSTOPPED(status) && was_killed) waitpid(child, &status, 0);
    if (WIFSTOPPED(status)) {
      kill(child, SIGCONT);
    } else if ((child = fork()) == 0) {
      close(CONTROL_FD);
      close(STATUS_FD);
      return;
    }
    send_word((uint32_t)child);
    waitpid(child, &status, test_case ? WUNTRACED : 0);
    send_word((uint32_t)status);
  }
}

int main(void) {
  if (getenv("GOAL")) goal = getenv("GOAL");
  if (getenv("OPTIONS")) options = strtoul(getenv("OPTIONS"), NULL, 0);
  if (getenv("__AFL_SHM_ID")) {
    map = attach("__AFL_SHM_ID");
    if (getenv("__AFL_CMPLOG_SHM_ID")) attach_compare_log(getenv("__AFL_CMPLOG_SHM_ID"));
    if (getenv("__AFL_PERSISTENT")) test_case = attach("__AFL_SHM_FUZZ_ID");
    uint32_t announced = options | MAP_SIZE | (test_case ? SHARED_INPUT : 0);
    if (getenv("AFL_NO_C11")) announced &= ~C11;
    if (getenv("AFL_CHILD_SYNC_SHM")) announced |= 0x4;
    greet_versioned(announced, lay_out_map());
    serve_stopping_children();
  }
  if (!test_case) {
    uint8_t data[64];
    ssize_t size = read(STDIN_FILENO, data, sizeof data);
    run(data, size > 0 ? size : 0);
    return 0;
  }
  for (int pass = 0; pass < PASSES; pass++) {
    if (pass) (void)raise(SIGSTOP);
    uint32_t size = 0;
    memcpy(&size, test_case, sizeof size);
    run(test_case + sizeof size, size);
  }
  return 0;
}
