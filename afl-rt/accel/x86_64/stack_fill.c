#include "stack_fill.h"

#include "../ring.h"
#include "../system.h"

HIDDEN void stack_fill(void);

// Takes the word in %r11 and the address to resume at in %rcx, which a system call overwrites too.
// It changes no flag. 8 KiB hold a signal frame and its handler, and fit the smallest thread stack.
__asm__(
    ".pushsection .text\n"
    ".globl stack_fill\n"
    ".hidden stack_fill\n"
    "stack_fill:\n"
    "  lea -128(%rsp), %rsp\n"  // the caller's red zone
    "  push %rcx\n"
    "  mov $1024, %ecx\n"
    "1:push %r11\n"
    "  loop 1b\n"
    "  lea 8*1024(%rsp), %rsp\n"
    "  pop %rcx\n"
    "  push %r11\n"
    "  lea 128+8(%rsp), %rsp\n"
    "  jmp *%rcx\n"
    ".popsection\n");

void stack_fill_on_resume(greg_t *registers) {
  uint64_t half = ring->order.stack_fill;
  registers[REG_R11] = (greg_t)(half << 32 | half);
  registers[REG_RCX] = registers[REG_RIP];
  registers[REG_RIP] = (greg_t)stack_fill;
}
