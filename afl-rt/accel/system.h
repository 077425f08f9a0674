// System calls and byte moves that bypass libc. Its functions would set errno, meet the
// sanitizers' interceptors and, in a rewound child, be trapped as the target's own.
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <time.h>

#include "machine.h"

#define EXPORTED __attribute__((visibility("default")))
#define HIDDEN __attribute__((visibility("hidden")))
#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

static inline uintptr_t page_down(uintptr_t address) { return address & ~(PAGE - 1); }
static inline uintptr_t page_up(uintptr_t address) { return page_down(address + PAGE - 1); }
static inline uintptr_t lesser(uintptr_t a, uintptr_t b) { return a < b ? a : b; }
static inline uintptr_t greater(uintptr_t a, uintptr_t b) { return a > b ? a : b; }

struct span {
  uintptr_t start, end;
};

static inline size_t span_length(struct span span) { return span.end - span.start; }

static inline bool span_holds(struct span span, uintptr_t start, uintptr_t end) {
  return span.start <= start && start <= end && end <= span.end;
}

// The kernel hands out addresses as numbers.
static inline void *pointer(uintptr_t address) {
  return (void *)address;  // NOLINT(performance-no-int-to-ptr)
}

#define SYS_PADDED(number, a, b, c, d, e, f, ...) \
  system_call(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))
// SYS(close, fd) gives the result, or a negated errno.
#define SYS(name, ...) SYS_PADDED(SYS_##name, __VA_ARGS__, 0, 0, 0, 0, 0, 0)
#define SYS_PLAIN(name) system_call(SYS_##name, 0, 0, 0, 0, 0, 0)

static inline bool failed(long result) { return (unsigned long)result > -4096UL; }

// The kernel reads the set before it looks at the first argument, which is invalid here.
static inline bool is_readable(const void *byte) {
  return SYS(rt_sigprocmask, -1, byte, 0, sizeof(uint64_t)) != -EFAULT;
}

enum { BILLION = 1000000000 };

static inline uint64_t in_nanoseconds(struct timespec time) {
  return (uint64_t)time.tv_sec * BILLION + (uint64_t)time.tv_nsec;
}

static inline uint64_t read_clock(clockid_t clock) {
  struct timespec now = {0};
  SYS(clock_gettime, clock, &now);
  return in_nanoseconds(now);
}

static inline uint64_t nanoseconds(void) { return read_clock(CLOCK_MONOTONIC); }

#define MOVE_BYTES(to, from, offset, size)                                                         \
  do {                                                                                             \
    typedef struct {                                                                               \
      uint8_t bytes[size];                                                                         \
    } __attribute__((may_alias)) piece;                                                            \
    *(piece *)((uint8_t *)(to) + (offset)) = *(const piece *)((const uint8_t *)(from) + (offset)); \
  } while (0)

// `copy_many_bytes` takes longer to start than a short input takes to run.
static inline void copy_bytes(void *to, const void *from, size_t length) {
  if (length > 256) {
    copy_many_bytes(to, from, length);
  } else if (length >= 16) {
    for (size_t at = 0; at + 16 < length; at += 16) MOVE_BYTES(to, from, at, 16);
    MOVE_BYTES(to, from, length - 16, 16);
  } else if (length >= 4) {
    size_t step = (length & 8) / 2;
    MOVE_BYTES(to, from, 0, 4);
    MOVE_BYTES(to, from, step, 4);
    MOVE_BYTES(to, from, length - 4 - step, 4);
    MOVE_BYTES(to, from, length - 4, 4);
  } else if (length) {
    MOVE_BYTES(to, from, 0, 1);
    MOVE_BYTES(to, from, length / 2, 1);
    MOVE_BYTES(to, from, length - 1, 1);
  }
}

// What follows `prefix` in `text`, or null if `text` starts otherwise.
static inline const char *after_prefix(const char *text, const char *prefix) {
  for (; *prefix; text++, prefix++)
    if (*text != *prefix) return NULL;
  return text;
}

static inline bool same_text(const char *a, const char *b) {
  const char *rest = after_prefix(a, b);
  return rest && !*rest;
}

// Reads the digits at `*text` in base 10 or 16, and steps over them.
static inline uint64_t parse_number(const char **text, unsigned base) {
  for (uint64_t value = 0;; ++*text) {
    char c = **text;
    if (c >= '0' && c <= '9') {
      value = value * base + (unsigned)(c - '0');
    } else if (base == 16 && c >= 'a' && c <= 'f') {
      value = value * base + (unsigned)(c - 'a' + 10);
    } else {
      return value;
    }
  }
}
