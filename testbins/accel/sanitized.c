// Commits the memory error that its input names: a letter, then '!'. Every input also leaves poison
// and freed blocks behind, and uses memory that an earlier run has poisoned.
//
//   sanitized FILE     or     sanitized < FILE
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

__attribute__((weak)) void __asan_poison_memory_region(const volatile void *start, size_t length);

static _Alignas(8) char table[32], pool[256];
static volatile int sink, one = 1;
static char *volatile escaped;

__attribute__((noinline)) static void escape_local(void) {
  char local[16] = {0};
  escaped = local;
  sink = escaped[0];
}

static void churn(const unsigned char *input, size_t length) {
  memset(pool, 1, sizeof pool);
  if (__asan_poison_memory_region)
    __asan_poison_memory_region(pool + (size_t)(input[0] % 32) * 8, 8);
  for (size_t n = 0; n < length; n++) {
    size_t size = ((size_t)1 << input[n] % 20) + input[n];
    escaped = calloc(1, size);
    if (escaped[size - 1]++) abort();
    if (input[n] & 1) free(escaped);
  }
}

static void commit(unsigned char kind) {
  char local[32] = {0};
  char *volatile block = malloc(24);
  switch (kind) {
    case 'h':
      block[23 + one] = 1;
      break;
    case 'H':
      block = malloc(1 << 20);
      block[-one] = 1;
      break;
    case 's':
      escaped = local;
      escaped[31 + one] = 1;
      break;
    case 'g':
      escaped = table;
      escaped[31 + one] = 1;
      break;
    case 'f':
      free(block);
      sink = block[0];
      break;
    case 'r':
      escape_local();
      sink = escaped[0];
      break;
    case 'c': {
      char inner[8] = {0};
      escaped = inner;
    }
      sink = escaped[0];
      break;
    case 'd':
      free(block);
      free(block);
      break;
    case 'b':
      free(block + one);
      break;
    case 'o':
      sink = INT_MAX;
      sink = sink + one;
      break;
    case 'u':
      if (block[3] == 'u') puts("u");
      break;
    case 'l':
      escaped = block = NULL;
      for (int n = 0; n < 8; n++) block = malloc(77);
      break;
    default:
      free(block);
  }
}

int main(int argc, char **argv) {
  unsigned char input[8] = {0};
  FILE *file = argc > 1 ? fopen(argv[1], "rb") : stdin;
  size_t length = fread(input, 1, sizeof input, file);
  if (!getenv("TIDY")) churn(input, length);
  if (input[1] == '!') commit(input[0]);
  return 0;
}
