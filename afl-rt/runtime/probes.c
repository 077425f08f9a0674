// Turns a module's compare probes on. Each is a `nop` until then, so only a process that logs
// compares pays for them, or has its code changed.
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "hooks.h"

#if defined(__x86_64__) && !defined(__ILP32__)

// What `rfuzz cc` puts before each probe's stub.
struct __attribute__((packed)) probe {
  uint64_t mark;
  // From this field to the `nop`.
  int32_t distance;
  uint8_t stub[];
};

enum { CALL_OPCODE = 0xe8 };
static const uint64_t MARK = 0xf1c7e9a3d5b70b0f;
static const uint8_t NOP[] = {0x0f, 0x1f, 0x44, 0x00, 0x00};

// clang's stubs push both operands and the width, and jump here. Only the flags may change.
__asm__(
    ".pushsection .text\n"
    ".globl __rfuzz_probe_entry\n"
    ".hidden __rfuzz_probe_entry\n"
    ".type __rfuzz_probe_entry, @function\n"
    "__rfuzz_probe_entry:\n"
    "  push %rbp\n"
    "  mov %rsp, %rbp\n"
    "  .irp name, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11\n"
    "  push %\\name\n"
    "  .endr\n"
    "  and $-16, %rsp\n"
    "  mov 24(%rbp), %rdi\n"
    "  mov 16(%rbp), %rsi\n"
    "  mov 8(%rbp), %rdx\n"
    "  mov 32(%rbp), %rcx\n"
    "  call __rfuzz_log_probe\n"
    "  lea -72(%rbp), %rsp\n"
    "  .irp name, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax, rbp\n"
    "  pop %\\name\n"
    "  .endr\n"
    "  add $24, %rsp\n"
    "  ret\n"
    ".size __rfuzz_probe_entry, . - __rfuzz_probe_entry\n"
    ".popsection\n");

// Null if the bytes only look like a probe.
static uint8_t *nop_of(const struct probe *probe) {
  if (probe->mark != MARK) return NULL;
  uint8_t *nop = (uint8_t *)probe + offsetof(struct probe, distance) + probe->distance;
  if ((size_t)(nop - __rfuzz_code.start) > __rfuzz_code.len - sizeof NOP) return NULL;
  // Not memcmp, which would be logged.
  for (size_t at = 0; at < sizeof NOP; at++) {
    if (nop[at] != NOP[at]) return NULL;
  }
  return nop;
}

// The code stays executable throughout, since this function is part of it.
static bool protect_code(int extra) {
  enum { PAGE = 4096 };
  size_t slack = (uintptr_t)__rfuzz_code.start % PAGE;
  void *start = (void *)(__rfuzz_code.start - slack);
  return mprotect(start, __rfuzz_code.len + slack, PROT_READ | PROT_EXEC | extra) == 0;
}

void __rfuzz_turn_probes_on(void) {
  bool is_writable = false;
  for (size_t at = 0; at + sizeof(struct probe) <= __rfuzz_code.len; at++) {
    const struct probe *probe = (const void *)(__rfuzz_code.start + at);
    uint8_t *nop = nop_of(probe);
    if (!nop) continue;
    if (!is_writable && !protect_code(PROT_WRITE)) {
      perror("rfuzz runtime: cannot log integer compares; rebuild with RFUZZ_CC_NO_INLINE=1");
      return;
    }
    is_writable = true;
    int32_t distance = (int32_t)(probe->stub - (nop + sizeof NOP));
    nop[0] = CALL_OPCODE;
    memcpy(nop + 1, &distance, sizeof distance);
  }
  if (is_writable) protect_code(0);
}

#else

void __rfuzz_turn_probes_on(void) {}

#endif
