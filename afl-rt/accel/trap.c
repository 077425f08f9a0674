#include "trap.h"

#include <linux/audit.h>
#include <ucontext.h>

#include "calls.h"
#include "layout.h"
#include "rewind.h"
#include "ring.h"
#include "shortcuts.h"
#include "signals.h"
#include "system.h"

// Older kernel headers lack these.
enum { SET_DISPATCH = 59, DISPATCH_OFF = 0, DISPATCH_ON = 1, CODE_DISPATCH = 2 };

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
  if (details->si_arch != AUDIT_ARCH_X86_64) rewind_decline(ENDED_BY_SIGNAL);
  uintptr_t resume = (uintptr_t)registers[REG_RIP];
  if (rewind_phase == PHASE_RUN) shortcuts_note_trap(resume, call.number);
  if (calls_serve(&call)) {
    registers[REG_RAX] = call.result;
    registers[REG_RIP] = (greg_t)shortcuts_resume(resume);
  } else {
    registers[REG_RIP] -= SYSCALL_BYTES;
  }
  if (rewind_phase == PHASE_OFF || call.number == SYS_sigaltstack) signals_update_frame(context);
}

bool trap_is_supported(void) { return SYS(prctl, SET_DISPATCH, DISPATCH_OFF) == 0; }

void trap_enable(void) {
  struct span own = layout_of_library();
  signals_reserve(SIGSYS, on_trap, 0);
  SYS(prctl, SET_DISPATCH, DISPATCH_ON, own.start, own.end - own.start, 0);
}

void trap_disable(void) { SYS(prctl, SET_DISPATCH, DISPATCH_OFF); }
