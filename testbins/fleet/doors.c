// Code behind doors that no fuzzer opens by itself, so that whoever has a key was given it.
// A key is a door's number, and then (number + 1) * KEY_FACTOR in 8 little-endian bytes.
// Doors 6 and 7 lead to two distinct crashes, and each of the other 254 to an edge of its own.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define KEY_FACTOR 0x9e3779b97f4a7c15ULL
#define KEY_LEN 9

// Many instances run at once, and should spend their time on keys and not on other inputs.
#ifndef PAUSE_US
#define PAUSE_US 2000
#endif

#define ROOM(door) \
  case door:       \
    rooms[door]++; \
    break;
#define ROOMS_4(first) ROOM(first) ROOM((first) + 1) ROOM((first) + 2) ROOM((first) + 3)
#define ROOMS_16(first) \
  ROOMS_4(first) ROOMS_4((first) + 4) ROOMS_4((first) + 8) ROOMS_4((first) + 12)
#define ROOMS_64(first) \
  ROOMS_16(first) ROOMS_16((first) + 16) ROOMS_16((first) + 32) ROOMS_16((first) + 48)

static volatile int rooms[256];
static int *volatile nowhere;

// Keys are compared scrambled, which leaves compare solving nothing to copy.
__attribute__((noinline)) static uint64_t scramble(uint64_t value) {
  value = (value ^ (value >> 31)) * KEY_FACTOR;
  return value ^ (value >> 29);
}

__attribute__((noinline)) static void trapdoor(void) { abort(); }

__attribute__((noinline)) static void cliff(void) { *nowhere = 1; }

__attribute__((noinline, optnone)) static void enter(uint8_t door) {
  if (door == 6) {
    trapdoor();
  }
  if (door == 7) {
    cliff();
  }
  switch (door) {
    ROOMS_64(0)
    ROOMS_64(64)
    ROOMS_64(128)
    ROOMS_64(192)
    default:
      break;
  }
}

int main(void) {
  uint8_t input[KEY_LEN + 1] = {0};
  ssize_t len = read(STDIN_FILENO, input, sizeof input);
  uint64_t key = 0;
  memcpy(&key, &input[1], sizeof key);
  if (len == KEY_LEN && scramble(key) == scramble((input[0] + 1ULL) * KEY_FACTOR)) {
    enter(input[0]);
  } else {
    usleep(PAUSE_US);
  }
  return 0;
}
