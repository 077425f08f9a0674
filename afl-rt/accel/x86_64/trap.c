#include "../trap.h"

#include <linux/audit.h>
#include <ucontext.h>

#include "../calls.h"
#include "../cancel.h"
#include "../layout.h"
#include "../lock.h"
#include "../rewind.h"
#include "../ring.h"
#include "../shortcuts.h"
#include "../signals.h"
#include "../system.h"
#include "../threads.h"
#include "stack_fill.h"

// Older kernel headers lack these.
enum { SET_DISPATCH = 59, DISPATCH_OFF = 0, DISPATCH_ON = 1, CODE_DISPATCH = 2 };

// The kernel reads it for every call, so clearing it frees all threads at once.
static volatile bool is_trapping;

// Returning from the handler would undo what these do.
static bool changes_frame(long number) {
  bool changes_mask = number == SYS_rt_sigprocmask || number == SYS_clone || number == SYS_clone3;
  return number == SYS_sigaltstack || (changes_mask && threads_exist());
}

static void on_trap(int signal, siginfo_t *details, void *context) {
  if (threads_stop_if_ending() || cancel_sent(details)) return;
  if (details->si_code != CODE_DISPATCH) {
    signals_deliver(signal, details, context);
    return;
  }
  greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
  struct call call = {
      .number = registers[REG_RAX],
      .arguments = {registers[REG_RDI], registers[REG_RSI], registers[REG_RDX], registers[REG_R10],
                    registers[REG_R8], registers[REG_R9]},
      .context = context,
  };
  // `int $0x80` numbers its calls otherwise.
  if (details->si_arch != AUDIT_ARCH_X86_64) rewind_decline(ENDED_BY_SIGNAL);
  uintptr_t resume = (uintptr_t)registers[REG_RIP];
  lock_acquire();
  if (rewind_phase == PHASE_RUN) shortcuts_note_trap(resume, call.number);
  if (calls_serve(&call)) {
    registers[REG_RAX] = call.result;
    registers[REG_RIP] = (greg_t)shortcuts_resume(resume);
    if (ring->order.wants & WANT_STACK_FILL) stack_fill_on_resume(registers);
  } else {
    registers[REG_RIP] -= SYSCALL_BYTES;
  }
  if (rewind_phase == PHASE_OFF || changes_frame(call.number)) signals_update_frame(context);
}

bool trap_is_supported(void) { return SYS(prctl, SET_DISPATCH, DISPATCH_OFF) == 0; }

void trap_enable_for_thread(void) {
  struct span own = layout_of_library();
  SYS(prctl, SET_DISPATCH, DISPATCH_ON, own.start, span_length(own), &is_trapping);
}

void trap_enable(void) {
  signals_reserve(SIGSYS, on_trap, 0);
  is_trapping = true;
  trap_enable_for_thread();
}

void trap_disable(void) { is_trapping = false; }
