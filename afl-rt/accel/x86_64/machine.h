// The sizes, addresses and instructions of x86-64 that the rest of the library builds on.
#pragma once

#include <stddef.h>
#include <stdint.h>

#define PAGE ((uintptr_t)4096)
#define LARGEST_PAGE PAGE

// The length of the syscall instruction.
enum { SYSCALL_BYTES = 2 };

// The library, the ring and the store each have a part of these addresses. The kernel puts nothing
// there and every sanitizer allows them, so the target's own mappings land as they would without.
// compile_flags.txt has the library's address too.
#define LIBRARY_ADDRESS 0x551000000000UL
#define RING_ADDRESS 0x552000000000UL
#define STORE_ADDRESS 0x553000000000UL
#define ASIDE_ADDRESS 0x553800000000UL
#define OWN_ADDRESSES_END 0x554000000000UL

static inline long system_call(long number, long a, long b, long c, long d, long e, long f) {
  register long r10 __asm__("r10") = d;
  register long r8 __asm__("r8") = e;
  register long r9 __asm__("r9") = f;
  __asm__ volatile("syscall"
                   : "+a"(number)
                   : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                   : "rcx", "r11", "memory");
  return number;
}

// Asks an indirect function for its implementation.
static inline void *call_resolver(void *resolver) { return ((void *(*)(void))resolver)(); }

// Tells threads apart. Thread-local variables of the library's own would move the target's.
static inline uintptr_t thread_pointer(void) {
  uintptr_t self = 0;
  __asm__("mov %%fs:0, %0" : "=r"(self));
  return self;
}

static inline void copy_many_bytes(void *to, const void *from, size_t length) {
  __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(length) : : "memory");
}

static inline void zero_bytes(void *to, size_t length) {
  __asm__ volatile("rep stosb" : "+D"(to), "+c"(length) : "a"(0) : "memory");
}
