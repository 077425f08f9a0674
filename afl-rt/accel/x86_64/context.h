// A thread's registers: reading them in a signal frame, saving them, and going on from them.
#pragma once

#include <ucontext.h>

#include "../call.h"

#pragma GCC visibility push(hidden)

// What a new thread starts with.
struct registers {
  gregset_t general;
  uint32_t sse_control;
  uint16_t x87_control;
};

static inline void context_copy_registers(struct registers *to, const ucontext_t *context) {
  copy_bytes(to->general, context->uc_mcontext.gregs, sizeof to->general);
  to->sse_control = context->uc_mcontext.fpregs->mxcsr;
  to->x87_control = context->uc_mcontext.fpregs->cwd;
}

// Where the target made a call.
struct origin {
  uintptr_t resume, stack;
};

static inline struct origin context_origin(const struct call *call) {
  if (call->context) {
    const greg_t *registers = call->context->uc_mcontext.gregs;
    return (struct origin){(uintptr_t)registers[REG_RIP], (uintptr_t)registers[REG_RSP]};
  }
  // Above the call, shortcut_gate has left %rbx, that address, the flags and the red zone.
  const uintptr_t *saved = (const uintptr_t *)(call + 1);
  return (struct origin){saved[1], (uintptr_t)(saved + 3) + 128};
}

static inline uintptr_t context_instruction(const ucontext_t *context) {
  return (uintptr_t)context->uc_mcontext.gregs[REG_RIP];
}

// For the frame of a SIGSEGV.
static inline bool context_was_writing(const ucontext_t *context) {
  enum { WRITE_FAULT = 2 };
  return context->uc_mcontext.gregs[REG_ERR] & WRITE_FAULT;
}

// Calls rewind_finish_run, and then returns from rewind_from_here once more.
_Noreturn void rewind_leave_run(int status);
// These two are rewind.c's, and are called on a stack of the library's own.
void rewind_take_snapshot(void);
void rewind_finish_run(int status);

// Where a signal handler returns to.
void signals_return(void);
long threads_clone(const struct call *call, const struct registers *registers);

#pragma GCC visibility pop
