#include "trap.h"

#include <linux/audit.h>
#include <ucontext.h>

#include "calls.h"
#include "layout.h"
#include "rewind.h"
#include "shortcuts.h"
#include "signals.h"
#include "system.h"

// Older kernel headers lack these.
enum { SET_DISPATCH = 59, DISPATCH_OFF = 0, DISPATCH_ON = 1, CODE_DISPATCH = 2 };

// Returning from a handler puts back the mask and the alternate stack that its frame holds.
static void keep_signal_state(long number, ucontext_t *context) {
  if (number == SYS_rt_sigprocmask)
    SYS(rt_sigprocmask, SIG_BLOCK, 0, &context->uc_sigmask, sizeof(uint64_t));
  if (number == SYS_sigaltstack) SYS(sigaltstack, 0, &context->uc_stack);
}

static void on_trap(int signal, siginfo_t *details, void *context) {
  if (details->si_code != CODE_DISPATCH) {
    signals_deliver(signal, details, context);
    return;
  }
  greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
  struct call call = {
      .number = registers[REG_RAX],
      .arguments = {registers[REG_RDI], registers[REG_RSI], registers[REG_RDX], registers[REG_R10],
                    registers[REG_R8], registers[REG_R9]},
  };
  // `int $0x80` numbers its calls otherwise.
  if (details->si_arch != AUDIT_ARCH_X86_64) rewind_give_up(call.number);
  shortcuts_note_trap((uintptr_t)registers[REG_RIP], call.number);
  if (calls_serve(&call)) {
    registers[REG_RAX] = call.result;
    keep_signal_state(call.number, context);
  } else {
    registers[REG_RIP] -= SYSCALL_BYTES;
  }
}

bool trap_is_supported(void) { return SYS(prctl, SET_DISPATCH, DISPATCH_OFF) == 0; }

void trap_enable(void) {
  struct span own = layout_of_library();
  // The handler does not return from an exit, so it must leave the mask alone.
  signals_catch(SIGSYS, on_trap, SA_NODEFER);
  SYS(prctl, SET_DISPATCH, DISPATCH_ON, own.start, own.end - own.start, 0);
}

void trap_disable(void) { SYS(prctl, SET_DISPATCH, DISPATCH_OFF); }
