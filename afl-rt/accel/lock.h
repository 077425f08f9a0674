// Held while the library works for the target, and so cannot be left at just any instruction. It
// keeps signals out, and the run's other threads if it has any.
#pragma once

#include "system.h"

#pragma GCC visibility push(hidden)

extern volatile uintptr_t lock_owner;
extern volatile bool lock_is_shared;

// Call these with the lock held: before a second thread starts, and when none needs it any more.
void lock_share(void);
static inline void lock_unshare(void) { lock_is_shared = false; }

void lock_contend(void);

static inline bool lock_is_held(void) {
  return lock_is_shared ? lock_owner == thread_pointer() : lock_owner;
}

// Does nothing if this thread holds it.
static inline void lock_acquire(void) {
  if (UNLIKELY(lock_is_shared))
    lock_contend();
  else
    lock_owner = 1;
}

// Also lets in any signal that came meanwhile.
void lock_release(void);

#pragma GCC visibility pop
