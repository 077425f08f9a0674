#include "lock.h"

#include "signals.h"
#include "threads.h"

volatile uintptr_t lock_owner;
volatile bool lock_is_shared;

void lock_share(void) {
  lock_owner = thread_pointer();
  lock_is_shared = true;
}

void lock_contend(void) {
  uintptr_t self = thread_pointer();
  while (lock_is_shared && lock_owner != self &&
         !__sync_bool_compare_and_swap(&lock_owner, 0, self)) {
    threads_stop_if_ending();
    // Its owner does not block while it holds it, and most likely waits for this core.
    SYS_PLAIN(sched_yield);
  }
}

void lock_release(void) {
  __atomic_store_n(&lock_owner, 0, __ATOMIC_RELEASE);
  signals_deliver_deferred();
}
