// A custom mutator that writes each call to the file "journal". -DWITH_X gives it the hook X.
// journal.py does the same in Python.
#include <ctype.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

// The call of fuzz that gives $WORD.
enum { LUCKY_CALL = 21 };

typedef struct {
  FILE *journal;
  unsigned calls;
  uint8_t *untrimmed;
  size_t untrimmed_len;
  int trim_step;
  char text[64];
} State;

__attribute__((format(printf, 2, 3))) static void note(State *state, const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  (void)vfprintf(state->journal, format, arguments);
  va_end(arguments);
  (void)fputc('\n', state->journal);
  (void)fflush(state->journal);
}

static char *setting(const char *name) {
  char *value = getenv(name);
  return value ? value : "";
}

void *afl_custom_init(void *afl, unsigned seed) {
  State *state = calloc(1, sizeof *state);
  if (!state) abort();
  state->journal = fopen("journal", "ae");
  note(state, "init %u", seed);
  note(state, "info %s|%s|%s|%s", setting("AFL_CUSTOM_INFO_PROGRAM"),
       setting("AFL_CUSTOM_INFO_PROGRAM_ARGV"), setting("AFL_CUSTOM_INFO_PROGRAM_INPUT"),
       setting("AFL_CUSTOM_INFO_OUT"));
  // As a mutator would that follows a pointer in afl-fuzz's state.
  if (*setting("READS_STATE")) note(state, "state %d", **(int **)afl);
  return state;
}

void afl_custom_deinit(State *state) {
  note(state, "deinit");
  (void)fclose(state->journal);
  free(state);
}

#ifdef WITH_FUZZ
// Skips every fifth call, and otherwise changes the first byte in place.
size_t afl_custom_fuzz(State *state, uint8_t *buf, size_t len, uint8_t **out, const uint8_t *other,
                       size_t other_len, size_t max_len) {
  note(state, "fuzz %.*s|%.*s|%zu", (int)len, buf, (int)other_len, other ? (char *)other : "",
       max_len);
  if (++state->calls == LUCKY_CALL) {
    *out = (uint8_t *)setting("WORD");
    return strlen(setting("WORD"));
  }
  buf[0] = 'a' + state->calls % 4;
  *out = buf;
  return state->calls % 5 ? len : 0;
}
#endif

#ifdef WITH_FUZZ_COUNT
unsigned afl_custom_fuzz_count(State *state, const uint8_t *buf, size_t len) {
  note(state, "fuzz_count %.*s", (int)len, buf);
  return 7;
}
#endif

#ifdef WITH_SPLICE_OPTOUT
void afl_custom_splice_optout(State *state) { note(state, "splice_optout"); }
#endif

#ifdef WITH_DESCRIBE
const char *afl_custom_describe(State *state, size_t max_len) {
  (void)snprintf(state->text, sizeof state->text, "call/%u", max_len ? state->calls : 0);
  return state->text;
}

const char *afl_custom_introspection(State *state) {
  (void)snprintf(state->text, sizeof state->text, "after %u calls", state->calls);
  return state->text;
}
#endif

#ifdef WITH_POST_PROCESS
// Refuses what starts with '!'. Takes one '>' off the rest, and puts it in capitals.
size_t afl_custom_post_process(__attribute__((unused)) State *state, uint8_t *buf, size_t len,
                               uint8_t **out) {
  if (buf[0] == '!') return 0;
  for (size_t at = 0; at < len; at++) buf[at] = toupper(buf[at]);
  *out = buf + (buf[0] == '>');
  return len - (buf[0] == '>');
}
#endif

#ifdef WITH_TRIM
int afl_custom_init_trim(State *state, uint8_t *buf, size_t len) {
  note(state, "init_trim %.*s", (int)len, buf);
  state->untrimmed = buf;
  state->untrimmed_len = len;
  state->trim_step = 0;
  return *setting("BAD_COUNT") ? -1 : 3;
}

// Offers all but the first byte, then the first five, then nothing.
size_t afl_custom_trim(State *state, uint8_t **out) {
  const size_t lens[] = {state->untrimmed_len - 1, 5, 0};
  *out = state->untrimmed + (state->trim_step == 0);
  return lens[state->trim_step];
}

int afl_custom_post_trim(State *state, uint8_t success) {
  note(state, "post_trim %d", success);
  return ++state->trim_step;
}
#endif

#ifdef WITH_HAVOC_MUTATION
size_t afl_custom_havoc_mutation(State *state, __attribute__((unused)) const uint8_t *buf,
                                 __attribute__((unused)) size_t len, uint8_t **out,
                                 size_t max_len) {
  note(state, "havoc_mutation %zu", max_len);
  *out = (uint8_t *)setting("WORD");
  return strlen(setting("WORD"));
}

uint8_t afl_custom_havoc_mutation_probability(__attribute__((unused)) State *state) {
  return strtoul(setting("PERCENT"), NULL, 10);
}
#endif

#ifdef WITH_QUEUE
uint8_t afl_custom_queue_get(State *state, const char *path) {
  note(state, "queue_get %s", path);
  return !strstr(path, "unwanted");
}

uint8_t afl_custom_queue_new_entry(State *state, const char *path, const char *parent) {
  note(state, "queue_new_entry %s|%s", path, parent ? parent : "");
  if (!strstr(path, "draft")) return 0;
  FILE *file = fopen(path, "we");
  if (!file) abort();
  (void)fputs("amended", file);
  return fclose(file) == 0;
}
#endif

#ifdef WITH_FUZZ_SEND
void afl_custom_fuzz_send(__attribute__((unused)) State *state, const uint8_t *buf, size_t len) {
  FILE *mailbox = fopen("mailbox", "we");
  if (!mailbox) abort();
  (void)fwrite(buf, 1, len, mailbox);
  (void)fclose(mailbox);
}
#endif

#ifdef WITH_POST_RUN
void afl_custom_post_run(State *state) { note(state, "post_run"); }
#endif
