#include "context.h"

#include "../trap.h"

// The target's stack is among the memory that is saved and restored, so both happen on this one.
HIDDEN __attribute__((used, aligned(16))) uint8_t rewind_stack[0x8000];
HIDDEN __attribute__((used)) void *rewind_saved_stack;

// The registers that a call preserves are pushed before the snapshot, and so are part of it.
__asm__(
    ".pushsection .text\n"
    ".globl rewind_from_here, rewind_leave_run\n"
    ".hidden rewind_from_here, rewind_leave_run\n"
    "rewind_from_here:\n"
    "  .irp name, rbx, rbp, r12, r13, r14, r15, rax\n"
    "  push %\\name\n"
    "  .endr\n"
    "  stmxcsr (%rsp)\n"
    "  fnstcw 4(%rsp)\n"
    "  mov %rsp, rewind_saved_stack(%rip)\n"
    "  lea rewind_stack+0x8000(%rip), %rsp\n"
    "  call rewind_take_snapshot\n"
    "  jmp 1f\n"
    "rewind_leave_run:\n"
    "  lea rewind_stack+0x8000(%rip), %rsp\n"
    "  call rewind_finish_run\n"
    "1:mov rewind_saved_stack(%rip), %rsp\n"
    "  fninit\n"
    "  fldcw 4(%rsp)\n"
    "  ldmxcsr (%rsp)\n"
    "  .irp name, rax, r15, r14, r13, r12, rbp, rbx\n"
    "  pop %\\name\n"
    "  .endr\n"
    "  ret\n"
    ".popsection\n");

// Unwinders know a signal frame by these very instructions.
__asm__(
    ".pushsection .text\n"
    ".globl signals_return\n"
    ".hidden signals_return\n"
    "  nop\n"
    "signals_return:\n"
    "  movq $15, %rax\n"
    "  syscall\n"
    ".popsection\n");

_Static_assert(offsetof(struct registers, general) == 0 && REG_R8 == 0 && REG_RIP == 16,
               "threads_clone takes the registers in the kernel's order");

// Makes the call. The new thread goes on where the target made it, with the target's registers.
__asm__(
    ".pushsection .text\n"
    ".globl threads_clone\n"
    ".hidden threads_clone\n"
    "threads_clone:\n"
    "  push %rbx\n"
    "  mov %rsi, %rbx\n"
    "  mov %rdi, %r11\n"
    "  .set .Loffset, 0\n"
    "  .irp name, rax, rdi, rsi, rdx, r10, r8\n"
    "  mov .Loffset(%r11), %\\name\n"
    "  .set .Loffset, .Loffset + 8\n"
    "  .endr\n"
    "  syscall\n"
    "  test %rax, %rax\n"
    "  jz 1f\n"
    "  pop %rbx\n"
    "  ret\n"
    "1:mov %rsp, %rbp\n"
    "  and $-16, %rsp\n"
    "  mov %rbx, %rdi\n"
    "  call threads_begin\n"
    "  mov %rbp, %rsp\n"
    "  mov %rbx, %rcx\n"
    "  .set .Loffset, 0\n"
    "  .irp name, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx\n"
    "  mov .Loffset(%rcx), %\\name\n"
    "  .set .Loffset, .Loffset + 8\n"
    "  .endr\n"
    "  xor %eax, %eax\n"
    "  jmp *128(%rcx)\n"
    ".popsection\n");

HIDDEN __attribute__((used)) void threads_begin(const struct registers *registers) {
  trap_enable_for_thread();
  __asm__ volatile("ldmxcsr %0; fldcw %1"
                   :
                   : "m"(registers->sse_control), "m"(registers->x87_control));
}
