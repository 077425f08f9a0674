// Many faults in one harness. The first byte picks the fault, and the second the path to it.
// The tests find each fault's line by its comment.
#include <assert.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define APART __attribute__((noinline))

// Volatile, so that no compiler sees the faults coming or turns a call into a jump.
static volatile int sink;
static volatile int zero;
static int *volatile nowhere;
static void (*volatile no_function)(void);
static char *volatile block;

static APART void write_null(void) {
  *nowhere = 1;  // fault: write_null
}

static APART void read_null(void) {
  sink = *nowhere;  // fault: read_null
}

static APART void give_up(void) {
  abort();  // fault: give_up
}

static APART void give_in(void) {
  sink = 2;
  abort();  // fault: give_in
}

static APART void copy_from_null(void) {
  static char copy[256];
  memcpy(copy, nowhere, 100 + zero);  // fault: copy_from_null
  sink = copy[zero] == 0;
}

static APART void insist(void) {
  assert(zero > 0);  // fault: insist
}

static APART void free_twice(void) {
  block = malloc(32);
  free(block);
  free(block);  // fault: free_twice
  sink++;
}

static APART void divide(void) {
  sink = sink / zero;  // fault: divide
}

static APART void call_null(void) {
  no_function();  // fault: call_null
  sink++;
}

static APART void die(void) {
  (void)fputs("giving up\n", stderr);
  abort();
}

static APART void check_size(void) {
  if (!zero) die();  // fault: check_size
}

static APART void check_type(void) {
  if (zero < 1) die();  // fault: check_type
}

static APART void *in_thread(void *unused) {
  nowhere[2] = 3;  // fault: in_thread
  return unused;
}

static APART void start_thread_and_wait(void) {
  pthread_t thread;
  if (pthread_create(&thread, NULL, in_thread, NULL) == 0) pthread_join(thread, NULL);
}

static void report_and_abort(int signal) {
  (void)signal;
  abort();
}

static APART void write_null_with_handler(void) {
  (void)signal(SIGSEGV, report_and_abort);
  write_null();
  sink++;
}

static APART void write_null_after_flood(void) {
  for (int line = 0; line < 2000; line++) (void)fprintf(stderr, "%1000d\n", line);
  write_null();
  sink++;
}

static APART void overrun_heap(void) {
  block = malloc(8);
  block[8 + zero] = 1;  // fault: overrun_heap
}

static APART void use_freed(void) {
  block = malloc(8);
  free(block);
  sink = block[0] == 0;  // fault: use_freed
}

static APART void leak(void) {
  for (int count = 0; count < 8; count++) block = malloc(77);  // fault: leak
}

static APART void overflow_integer(void) {
  sink = INT_MAX - zero + !zero;  // fault: overflow_integer
}

static APART void hang(void) {
  while (!zero) pause();
}

static void parse_value(int route);

static APART void parse_array(int route) {
  parse_value(route);
  sink++;
}

static APART void parse_object(int route) {
  parse_value(route);
  sink--;
}

static APART void parse_value(int route) {
  if (zero) return;
  (route % 2 ? parse_array : parse_object)(route);
  sink++;
}

static APART void smash(const uint8_t *data, size_t size) {
  char name[16];
  block = name;
  memcpy(block, data, size);
  sink = name[zero] == 0;
}

static void (*const FAULTS[UCHAR_MAX + 1])(void) = {
    ['n'] = write_null,
    ['N'] = read_null,
    ['a'] = give_up,
    ['A'] = give_in,
    ['c'] = copy_from_null,
    ['i'] = insist,
    ['f'] = free_twice,
    ['d'] = divide,
    ['j'] = call_null,
    ['k'] = check_size,
    ['K'] = check_type,
    ['t'] = start_thread_and_wait,
    ['h'] = write_null_with_handler,
    ['x'] = write_null_after_flood,
    ['o'] = overrun_heap,
    ['u'] = use_freed,
    ['l'] = leak,
    ['v'] = overflow_integer,
    ['z'] = hang,
};

static APART void by_detour(void (*fault)(void), int turns) {
  if (turns > 0) {
    by_detour(fault, turns - 1);
  } else {
    fault();
  }
  sink++;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size < 2) return 0;
  void (*fault)(void) = FAULTS[data[0]];
  int path = data[1] % 4;
  if (data[0] == 'r') parse_value(path);
  if (data[0] == 'S') smash(data, size);
  if (fault && path) by_detour(fault, path - 1);
  if (fault && !path) fault();
  sink++;
  return 0;
}
