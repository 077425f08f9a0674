// A custom mutator that commits $FAULT in the hook $FAULTY_HOOK.
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

// Too large for malloc's caches, so that the heap's lock is taken.
enum { LARGE = 20000 };

static uint8_t *volatile nowhere;
static uint8_t *volatile block;
static uint8_t *volatile neighbour;
static uint8_t result[] = "a first byte that varies";

static int is(const char *variable, const char *value) {
  const char *actual = getenv(variable);
  return actual && strcmp(actual, value) == 0;
}

static void *crash(void *unused) {
  *nowhere = 0;
  return unused;
}

static int recurse(const volatile uint8_t *outer) {
  volatile uint8_t frame[256] = {*outer};
  return nowhere ? 0 : recurse(frame) + frame[1];
}

static void end_children(void) {
  if (fork() == 0) exit(0);
  if (fork() == 0) crash(NULL);
  for (int child = 0; child < 2; child++) wait(NULL);
}

static void block_signals(void) {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, NULL);
}

static int enter(const char *hook) {
  if (!is("FAULTY_HOOK", hook)) return 1;
  (void)fputs("committing the fault\n", stderr);
  if (is("FAULT", "segv")) crash(NULL);
  if (is("FAULT", "abort")) abort();
  if (is("FAULT", "exit")) exit(0);
  if (is("FAULT", "recursion")) return recurse(result);
  if (is("FAULT", "children")) end_children();
  if (is("FAULT", "deaf")) block_signals();
  while (is("FAULT", "sleep") || is("FAULT", "deaf")) sleep(1);
  while (is("FAULT", "allocate")) free(block = calloc(1, LARGE));
  if (is("FAULT", "double_free")) {
    block = malloc(LARGE);
    neighbour = malloc(LARGE);
    free(block);
    free(block);
  }
  pthread_t thread;
  if (is("FAULT", "thread") && pthread_create(&thread, NULL, crash, NULL) == 0) {
    pthread_join(thread, NULL);
  }
  return 1;
}

static size_t offer(const char *hook, uint8_t **out) {
  enter(hook);
  result[0] = 'a' + (result[0] + 1) % 4;
  *out = is("FAULT", "bad_result") && is("FAULTY_HOOK", hook) ? nowhere + 1 : result;
  return 4;
}

__attribute__((constructor)) static void construct(void) { enter("its constructors"); }

// Each takes only those of its arguments that it needs.
void *afl_custom_init(void) { return result + enter("init"); }
void afl_custom_deinit(void) { enter("deinit"); }
void afl_custom_post_run(void) { enter("post_run"); }
uint8_t afl_custom_queue_new_entry(void) { return !enter("queue_new_entry"); }
uint8_t afl_custom_queue_get(void) { return enter("queue_get"); }
int afl_custom_init_trim(void) { return enter("init_trim"); }
int afl_custom_post_trim(void) { return enter("post_trim"); }
unsigned afl_custom_fuzz_count(void) { return 8 * enter("fuzz_count"); }
const char *afl_custom_describe(void) { return enter("describe") ? "text" : ""; }
const char *afl_custom_introspection(void) { return enter("introspection") ? "text" : ""; }

uint8_t afl_custom_havoc_mutation_probability(void) {
  return 50 * enter("havoc_mutation_probability");
}

#ifdef WITH_FUZZ_SEND
void afl_custom_fuzz_send(void) { enter("fuzz_send"); }
#endif

size_t afl_custom_trim(void *state, uint8_t **out) {
  (void)state;
  return offer("trim", out);
}

size_t afl_custom_fuzz(void *state, const uint8_t *buf, size_t len, uint8_t **out) {
  (void)state, (void)buf, (void)len;
  return offer("fuzz", out);
}

size_t afl_custom_havoc_mutation(void *state, const uint8_t *buf, size_t len, uint8_t **out) {
  (void)state, (void)buf, (void)len;
  return offer("havoc_mutation", out);
}

size_t afl_custom_post_process(void *state, uint8_t *buf, size_t len, uint8_t **out) {
  (void)state;
  enter("post_process");
  *out = buf;
  return len;
}
