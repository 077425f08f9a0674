// Code behind doors that no fuzzer opens by itself, so that whoever has a key was given it.
// A key is a door's number, and then (number + 1) * KEY_FACTOR in 8 little-endian bytes.
// Doors 0 to 5 lead to an edge each, and doors 6 and 7 to two distinct crashes.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define KEY_FACTOR 0x9e3779b97f4a7c15ULL

static volatile int rooms[6];
static int *volatile nowhere;

// Keys are compared scrambled, which leaves compare solving nothing to copy.
__attribute__((noinline)) static uint64_t scramble(uint64_t value) {
  value = (value ^ (value >> 31)) * KEY_FACTOR;
  return value ^ (value >> 29);
}

__attribute__((noinline)) static void trapdoor(void) { abort(); }

__attribute__((noinline)) static void cliff(void) { *nowhere = 1; }

__attribute__((noinline, optnone)) static void enter(uint8_t door) {
  switch (door) {
    case 0:
      rooms[0]++;
      break;
    case 1:
      rooms[1]++;
      break;
    case 2:
      rooms[2]++;
      break;
    case 3:
      rooms[3]++;
      break;
    case 4:
      rooms[4]++;
      break;
    case 5:
      rooms[5]++;
      break;
    case 6:
      trapdoor();
      break;
    case 7:
      cliff();
      break;
    default:
      break;
  }
}

int main(void) {
  // Many instances of this run at once, and none needs speed.
  usleep(2000);
  uint8_t input[16] = {0};
  if (read(STDIN_FILENO, input, sizeof input) < 0) {
    return 1;
  }
  uint64_t key = 0;
  memcpy(&key, &input[1], sizeof key);
  if (scramble(key) == scramble((input[0] + 1ULL) * KEY_FACTOR)) {
    enter(input[0]);
  }
  return 0;
}
