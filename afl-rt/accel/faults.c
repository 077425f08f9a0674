#include "faults.h"

#include "calls.h"
#include "crash_site.h"
#include "lock.h"
#include "rewind.h"
#include "ring.h"
#include "shadow.h"
#include "signals.h"
#include "x86_64/context.h"

static void serve_in_run(int signal, uintptr_t address, const ucontext_t *context) {
  bool is_write = signal == SIGSEGV && context_was_writing(context);
  if (is_write && shadow_is_writable(address)) {
    if (!shadow_open(address)) rewind_decline(ENDED_BY_MEMORY);
    return;
  }
  if (signals_would_kill_as_fault(signal)) {
    crash_site_note(context_instruction(context));
    rewind_exit(signal);
  }
  rewind_decline(ENDED_BY_SIGNAL);
}

// If this returns with nothing mended, the instruction faults again and meets the target's action.
static void on_fault(int signal, siginfo_t *details, void *context) {
  if (details->si_code <= 0) {
    signals_deliver(signal, details, context);
    return;
  }
  if (rewind_phase == PHASE_BETWEEN) rewind_abort(ENDED_BY_MEMORY);
  if (rewind_phase != PHASE_OFF && lock_is_held()) calls_recover();
  lock_acquire();
  if (rewind_phase == PHASE_RUN)
    serve_in_run(signal, (uintptr_t)details->si_addr, context);
  else
    rewind_decline(ENDED_BY_SIGNAL);
  lock_release();
  if (rewind_phase != PHASE_OFF) return;
  signals_give_back(signal);
  signals_update_frame(context);
}

void faults_take_over(void) {
  static const int FAULTS[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL};
  for (size_t n = 0; n < COUNT_OF(FAULTS); n++) signals_reserve(FAULTS[n], on_fault, SA_ONSTACK);
}
