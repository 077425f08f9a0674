// A parser with gates of several kinds. Tests find each line by the word in its comment.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static volatile int sink;

__attribute__((noinline)) static void decode_body(const char *data) {
  sink = data[8];  // body
  sink = data[9];
  sink = data[10];
  sink = data[11];
  sink = data[12];
  sink = data[13];
  sink = data[14];
  sink = data[15];
}

__attribute__((noinline)) static void decode(const char *data) {
  sink = 1;
  decode_body(data);
  sink = 2;
}

__attribute__((always_inline)) static inline void note(char letter) {
  sink = letter;  // inlined
}

__attribute__((always_inline)) static inline void check_digit(char letter) {
  if (letter >= '0' && letter <= '9') puts("digit");  // range
}

__attribute__((noinline)) static void leave(void) { exit(0); }

static void (*volatile leave_by_pointer)(void) = leave;

__attribute__((noinline)) static void dispatch(char letter) {
  switch (letter) {  // switch
    case 'a':
      note(letter);  // call of inlined
      break;
    case 'b':
      puts("b");  // case b
      break;
    case 'c':
      abort();  // crash
    case 'd':
      for (;;) sleep(1);  // hang
    case 'e':
      leave_by_pointer();
      sink = 5;  // after exit
      break;
    case 'g':
      sink += 7;  // case g
      break;
  }
}

__attribute__((noinline)) static void parse(const char *data) {
  uint32_t magic;
  memcpy(&magic, data, sizeof magic);
  if (magic == 0x46464952) {  // magic
    decode(data);             // behind magic
  }
  if (strcmp(data, "open sesame, please") == 0) {  // word
    sink = 3;                                      // behind word
    sink = 4;
    sink = 5;
  }
  check_digit(data[20]);  // call of range
  dispatch(data[0]);      // always
}

#ifdef PERSISTENT
#define NEXT_INPUT(count) __AFL_LOOP(3)
#else
#define NEXT_INPUT(count) ((count) == 0)
#endif

int main(int argc, char **argv) {
  sink = argc;  // start
#ifdef PERSISTENT
  __AFL_INIT();
#endif
  for (int count = 0; NEXT_INPUT(count); count++) {
    static char data[64];
    memset(data, 0, sizeof data);
    FILE *file = fopen(argv[1], "rb");
    sink = (int)fread(data, 1, sizeof data - 1, file);
    fclose(file);
    parse(data);
  }
  sink = 0;  // end
  return 0;
}
