// Plays its own fuzzer. It restarts with a map, and with a compare log if it has an argument. Then
// it prints a sum that needs every register, whether its code is intact, and what was logged.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/shm.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../../afl-rt/runtime/compare_log.h"

static volatile int64_t seeds[] = {-3, 0x1234, 0x7000000000000005, 77};

__attribute__((noinline)) static uint64_t compute(void) {
  uint64_t a = seeds[0], b = seeds[1], c = seeds[2], d = seeds[3], e = a * b, f = c ^ d, g = a + c;
  uint64_t h = b - d, i = e * 3, j = f * 5, k = g * 7;
  double x = (double)seeds[1], y = (double)seeds[3];
  for (int turn = 0; turn < seeds[3] - 74; turn++) {
    if ((int16_t)seeds[0] == -0x2222) seeds[1] = 1;
    if ((int32_t)seeds[0] == -0x44444444) seeds[1] = 2;
    if (seeds[2] == 0x0888888888888888) seeds[1] = 3;
    if (seeds[1] == seeds[2]) seeds[1] = 4;
    a += k, b ^= a, c += b, d ^= c, e += d, f ^= e, g += f, h ^= g, i += h, j ^= i, k += j;
    x = x * 0.5 + y, y += x / 3;
  }
  return a + b + c + d + e + f + g + h + i + j + k + (uint64_t)(x * y);
}

static void share(const char *variable, size_t len) {
  int id = shmget(IPC_PRIVATE, len, 0600);
  char text[16];
  snprintf(text, sizeof text, "%d", id);
  setenv(variable, text, 1);
  shmat(id, NULL, 0);
  shmctl(id, IPC_RMID, NULL);
}

extern const char __executable_start[], etext[];

static int is_intact(void) {
  FILE *file = fopen("/proc/self/exe", "rb");
  for (const char *at = __executable_start; at < etext; at++) {
    if (*at != (char)getc(file)) return 0;
  }
  return 1;
}

static void print_log(const struct compare_log *log) {
  for (int site = 0; site < LOG_SITES; site++) {
    struct site_header header = log->headers[site];
    if (header.hits == 0) continue;
    unsigned long long left, right;
    memcpy(&left, log->rows[site][0].left, sizeof left);
    memcpy(&right, log->rows[site][0].right, sizeof right);
    printf("%d bytes: %llx %llx\n", header.last_byte + 1, left, right);
  }
}

int main(int argc, char **argv) {
  if (!getenv("__AFL_SHM_ID")) {
    share("__AFL_SHM_ID", 1 << 20);
    if (argc > 1) share("__AFL_CMPLOG_SHM_ID", sizeof(struct compare_log));
    // This process stays, to keep the segments.
    int status = 1;
    if (fork() == 0) execv(argv[0], argv);
    wait(&status);
    return status != 0;
  }
  printf("sum %llx\n", (unsigned long long)compute());
  printf("code %s\n", is_intact() ? "intact" : "changed");
  if (argc > 1) print_log(shmat(atoi(getenv("__AFL_CMPLOG_SHM_ID")), NULL, 0));
  return 0;
}
