#include "faults.h"

#include "calls.h"
#include "rewind.h"
#include "ring.h"
#include "shadow.h"
#include "signals.h"

static bool open_shadow(uintptr_t address) {
  rewind_is_serving = true;
  bool is_open = shadow_open(address);
  rewind_stop_serving();
  return is_open;
}

static void on_fault(int signal, siginfo_t *details, void *context) {
  if (details->si_code <= 0) {
    signals_deliver(signal, details, context);
    return;
  }
  if (rewind_phase == PHASE_BETWEEN) rewind_abort(ENDED_BY_MEMORY);
  if (rewind_is_serving) calls_recover();
  uintptr_t address = (uintptr_t)details->si_addr;
  bool is_in_run = rewind_phase == PHASE_RUN;
  if (is_in_run && signal == SIGSEGV && shadow_is_closed(address)) {
    if (!open_shadow(address) && rewind_phase == PHASE_RUN) rewind_decline(ENDED_BY_MEMORY);
  } else {
    if (is_in_run && signals_would_kill_as_fault(signal)) rewind_exit(signal);
    // The instruction faults again, and then meets the target's own action.
    rewind_decline(ENDED_BY_SIGNAL);
  }
  if (rewind_phase == PHASE_OFF) signals_update_frame(context);
}

void faults_take_over(void) {
  static const int FAULTS[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL};
  for (size_t n = 0; n < COUNT_OF(FAULTS); n++) signals_reserve(FAULTS[n], on_fault, SA_ONSTACK);
}
