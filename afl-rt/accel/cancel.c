#include "cancel.h"

#include <errno.h>
#include <pthread.h>

#include "symbols.h"
#include "threads.h"
#include "x86_64/patterns.h"

// The bit of libc's word for a thread's cancellation that pthread_cancel sets.
enum { IS_CANCELLED = 8 };
// A signal that comes just before the wait begins is lost, so it is sent again.
enum { MAX_SIGNALS = 1000, PAUSE_NANOSECONDS = 20000 };

static __typeof__(pthread_cancel) *real_cancel;

static const volatile int *cancel_word(const struct call *call) {
  struct origin origin = context_origin(call);
  return patterns_cancel_word(origin.resume, origin.stack);
}

static bool is_set(const volatile int *word) { return word && (*word & IS_CANCELLED); }

bool cancel_is_due(const struct call *call) { return threads_exist() && is_set(cancel_word(call)); }

void cancel_forward(struct call *call) {
  if (LIKELY(!threads_exist())) {
    forward(call);
    return;
  }
  struct thread *self = threads_self();
  const volatile int *word = cancel_word(call);
  __atomic_store_n(&self->cancel_word, word, __ATOMIC_SEQ_CST);
  if (is_set(word))
    answer(call, -EINTR);
  else
    forward(call);
  self->cancel_word = NULL;
}

bool cancel_sent(const siginfo_t *details) {
  return details->si_code == SI_QUEUE && details->si_ptr == (void *)&real_cancel;
}

static void interrupt(const struct thread *thread) {
  static const struct timespec PAUSE = {.tv_nsec = PAUSE_NANOSECONDS};
  siginfo_t details;
  zero_bytes(&details, sizeof details);
  details.si_code = SI_QUEUE;
  details.si_ptr = (void *)&real_cancel;
  for (int left = MAX_SIGNALS; left && is_set(thread->cancel_word); left--) {
    SYS(rt_tgsigqueueinfo, threads[0].id, thread->id, SIGSYS, &details);
    SYS(nanosleep, &PAUSE, 0);
  }
}

EXPORTED int pthread_cancel(pthread_t target) {
  if (!real_cancel) FIND_NEXT(real_cancel, pthread_cancel);
  int result = real_cancel(target);
  for (size_t n = 0; threads_exist() && n < thread_count; n++)
    if (threads[n].pointer == target && !threads[n].has_exited) interrupt(&threads[n]);
  return result;
}
