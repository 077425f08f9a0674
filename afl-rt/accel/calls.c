// A call is harmless, or is noted so that it can be undone, or is declined. Whatever is not
// listed is declined.
#include "calls.h"

#include <errno.h>

#include "call_kinds.h"
#include "file_calls.h"
#include "input_calls.h"
#include "input_file.h"
#include "memory_calls.h"
#include "null_calls.h"
#include "prelude.h"
#include "process_calls.h"
#include "rewind.h"
#include "signals.h"

static void *recovery[5];

void calls_recover(void) { __builtin_longjmp(recovery, 1); }

bool calls_forward_outside(struct call *call) {
  input_file_make_real();
  rewind_stop_serving();
  forward(call);
  if (call->result == -EINTR && signals_interrupted_wrongly()) forward(call);
  rewind_is_serving = rewind_phase != PHASE_OFF;
  return true;
}

static bool serve_in_run(struct call *call) {
  switch (call_kind(call)) {
    case KIND_HARMLESS:
      return forward(call);
    case KIND_MEMORY:
      return memory_calls_serve(call);
    case KIND_SIGNAL_STATE:
      return signals_serve(call);
    case KIND_PROCESS:
      return process_calls_serve(call);
    case KIND_WAITS:
      return call->number == SYS_futex && call_only_wakes(call) ? answer(call, 0)
                                                                : calls_forward_outside(call);
    default:
      return input_calls_serve(call) || null_calls_serve(call) || file_calls_serve(call);
  }
}

enum attempt { SERVED, UNSERVED, FAULTED };

__attribute__((noinline)) static enum attempt attempt(bool (*serve)(struct call *),
                                                      struct call *call) {
  if (__builtin_setjmp(recovery)) return FAULTED;
  rewind_is_serving = true;
  return serve(call) ? SERVED : UNSERVED;
}

static bool serve_or_decline(struct call *call) {
  enum attempt outcome = attempt(serve_in_run, call);
  if (UNLIKELY(outcome == FAULTED)) {
    // The kernel knows what such a pointer leads to: an error, or a short read.
    input_file_make_real();
    outcome = attempt(serve_in_run, call);
  }
  if (outcome != SERVED) rewind_decline(call->number);
  return outcome == SERVED;
}

bool calls_serve(struct call *call) {
  bool is_served = rewind_phase == PHASE_PRELUDE && attempt(prelude_serve, call) == SERVED;
  if (UNLIKELY(rewind_phase == PHASE_PRELUDE && !is_served)) rewind_from_here();
  if (rewind_phase == PHASE_RUN) is_served = serve_or_decline(call);
  rewind_stop_serving();
  return is_served;
}
