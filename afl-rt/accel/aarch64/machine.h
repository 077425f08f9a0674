// The sizes and instructions of AArch64 that batching builds on.
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <sys/auxv.h>

// A kernel may use 4, 16 or 64 KiB.
#define PAGE ((uintptr_t)4096)
#define LARGEST_PAGE ((uintptr_t)65536)

// The size of the address space differs too, so the kernel chooses.
#define RING_ADDRESS 0UL

static inline long system_call(long number, long a, long b, long c, long d, long e, long f) {
  register long x8 __asm__("x8") = number;
  register long x0 __asm__("x0") = a;
  register long x1 __asm__("x1") = b;
  register long x2 __asm__("x2") = c;
  register long x3 __asm__("x3") = d;
  register long x4 __asm__("x4") = e;
  register long x5 __asm__("x5") = f;
  __asm__ volatile("svc 0"
                   : "+r"(x0)
                   : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5)
                   : "memory");
  return x0;
}

// Asks an indirect function for its implementation.
static inline void *call_resolver(void *resolver) {
  return ((void *(*)(uint64_t, const void *))resolver)(getauxval(AT_HWCAP), NULL);
}

typedef uint8_t vector __attribute__((vector_size(16), aligned(1), may_alias));

// Keeps the compiler from making a loop into a call of memcpy or memset, which sanitizers check.
#define STAY_A_LOOP() __asm__ volatile("" : : : "memory")

static inline void copy_many_bytes(void *to, const void *from, size_t length) {
  size_t at = 0;
  for (; at + sizeof(vector) <= length; at += sizeof(vector)) {
    *(vector *)((uint8_t *)to + at) = *(const vector *)((const uint8_t *)from + at);
    STAY_A_LOOP();
  }
  for (; at < length; at++) ((volatile uint8_t *)to)[at] = ((const uint8_t *)from)[at];
}

static inline void zero_bytes(void *to, size_t length) {
  size_t at = 0;
  for (; at + sizeof(vector) <= length; at += sizeof(vector)) {
    *(vector *)((uint8_t *)to + at) = (vector){0};
    STAY_A_LOOP();
  }
  for (; at < length; at++) ((volatile uint8_t *)to)[at] = 0;
}
