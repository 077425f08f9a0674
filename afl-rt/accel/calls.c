// A call is harmless, or is noted so that it can be undone, or is declined. Whatever is not
// listed is declined.
#include "calls.h"

#include <errno.h>

#include "call_kinds.h"
#include "cancel.h"
#include "file_calls.h"
#include "input_calls.h"
#include "input_file.h"
#include "lock.h"
#include "memory_calls.h"
#include "null_calls.h"
#include "prelude.h"
#include "process_calls.h"
#include "rewind.h"
#include "ring.h"
#include "signals.h"
#include "threads.h"

// Where the lock's owner goes if a pointer of the target's faults.
static void **recovery;

void calls_recover(void) {
  if (!recovery) rewind_abort(ENDED_BY_MEMORY);
  __builtin_longjmp(recovery, 1);
}

bool calls_forward_outside(struct call *call) {
  void **own_recovery = recovery;
  input_file_make_real();
  lock_release();
  cancel_forward(call);
  if (call->result == -EINTR && signals_interrupted_wrongly()) cancel_forward(call);
  lock_acquire();
  recovery = own_recovery;
  return true;
}

static bool serve_wait(struct call *call) {
  if (threads_exist()) return calls_forward_outside(call);
  if (call->number == SYS_futex && call_only_wakes(call)) return answer(call, 0);
  // The kernel does not know which signals a lone thread blocks.
  return call->number != SYS_rt_sigtimedwait && calls_forward_outside(call);
}

static bool serve_in_run(struct call *call) {
  if (UNLIKELY(threads_self()->raised_signal)) return signals_serve_raised(call);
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
      return serve_wait(call);
    case KIND_THREAD:
      return threads_serve(call);
    default:
      return input_calls_serve(call) || null_calls_serve(call) || file_calls_serve(call);
  }
}

enum attempt { SERVED, UNSERVED, FAULTED };

__attribute__((noinline)) static enum attempt attempt(bool (*serve)(struct call *),
                                                      struct call *call) {
  void *place[5];
  if (__builtin_setjmp(place)) return FAULTED;
  lock_acquire();
  recovery = place;
  bool is_served = serve(call);
  recovery = NULL;
  return is_served ? SERVED : UNSERVED;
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
  lock_acquire();
  bool is_served = rewind_phase == PHASE_PRELUDE && attempt(prelude_serve, call) == SERVED;
  if (UNLIKELY(rewind_phase == PHASE_PRELUDE && !is_served)) rewind_from_here();
  if (rewind_phase == PHASE_RUN) is_served = serve_or_decline(call);
  lock_release();
  return is_served || (cancel_is_due(call) && answer(call, -EINTR));
}
