// Takes its input as orders to map, unmap, protect, read and write memory: its own data, a
// reservation made before the forkserver started, and new mappings. What it reads is its exit code.
#define _GNU_SOURCE
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

// With a large one, the mappings span many page tables.
#ifndef SCALE
#define SCALE 1
#endif
#define PAGE ((size_t)4096 * SCALE)
enum { PAGES = 16, ANONYMOUS = MAP_PRIVATE | MAP_ANONYMOUS };

static _Alignas(4096) char zeros[PAGES * PAGE];
static _Alignas(4096) struct {
  char first, rest[PAGE - 1];
} ones[PAGES] = {[0 ... PAGES - 1] = {1}};
static char *regions[4] = {zeros, (char *)ones};
static unsigned char sum;

// An order is two bytes: what to do and to how many pages, then where.
static void obey(unsigned char what, unsigned char where) {
  static const int PROTECTIONS[] = {PROT_NONE, PROT_READ, PROT_READ | PROT_WRITE,
                                    PROT_READ | PROT_WRITE};
  size_t first = where % PAGES;
  size_t length = (1 + (size_t)(what >> 4) % (PAGES - first)) * PAGE;
  char *place = regions[where / PAGES % 4] + first * PAGE;
  int protection = PROTECTIONS[where >> 6];
  long result = 0;
  switch (what % 16) {
    case 0:
      result = munmap(place, length);
      break;
    case 1:
      result = mprotect(place, length, protection);
      break;
    case 2:
    case 3:
      result = mmap(place, length, protection, ANONYMOUS | MAP_FIXED, -1, 0) == place;
      break;
    case 4:
      result = mmap(place, length, protection, ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0) == place;
      break;
    case 5:
      result = madvise(place, length, MADV_DONTNEED);
      break;
    case 6:
      result = mremap(place, PAGE, length, 0) == place;
      break;
    case 7:
      result = mmap(place, PAGE, protection, MAP_PRIVATE | MAP_FIXED, STDIN_FILENO, 0) == place;
      break;
    case 8:
    case 9:
    case 10:
    case 11:
      result = *(volatile char *)place;
      break;
    default:
      *(volatile char *)place = (char)what;
  }
  sum = (unsigned char)(sum * 5 + result);
}

int main(void) {
  regions[2] = mmap(NULL, PAGES * PAGE, PROT_READ | PROT_WRITE, ANONYMOUS, -1, 0);
  regions[2][PAGE] = 7;
  mprotect(regions[2] + PAGES / 2 * PAGE, PAGES / 2 * PAGE, PROT_NONE);
  __AFL_INIT();
  unsigned char orders[32];
  ssize_t length = read(STDIN_FILENO, orders, sizeof orders);
  regions[3] = mmap(NULL, PAGES * PAGE, PROT_READ | PROT_WRITE, ANONYMOUS, -1, 0);
  for (ssize_t at = 0; at + 1 < length; at += 2) obey(orders[at], orders[at + 1]);
  _exit(sum);
}
