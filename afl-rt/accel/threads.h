// The threads that a run starts. They are the kernel's own, so they race as they would in a fork.
// Their calls are served like the first thread's, and none outlives the run.
#pragma once

#include <ucontext.h>

#include "call.h"
#include "x86_64/context.h"

#pragma GCC visibility push(hidden)

struct thread {
  struct registers registers;
  bool has_exited;
  volatile bool has_deferred_signal;
  int raised_signal;     // see signals_raise_blocked
  uint64_t signal_mask;  // as the target knows it
  uintptr_t pointer;     // see thread_pointer
  long id;
  const volatile int *volatile cancel_word;  // libc's, while it waits at a cancellation point
};

// The first is the process's own.
extern struct thread threads[];
extern volatile size_t thread_count;

// Whether this run has started any, and whether any run has.
static inline bool threads_exist(void) { return thread_count > 1; }
bool threads_have_existed(void);

struct thread *threads_find_self(void);
static inline struct thread *threads_self(void) {
  return UNLIKELY(threads_exist()) ? threads_find_self() : threads;
}

// Serves the calls that start and end threads, and those that concern only a started one.
bool threads_serve(struct call *call);

// Ends every thread but the first, which alone returns, or else calls rewind_exit with `status`.
void threads_end(int status);
// Does this thread's part, if another has called threads_end. Gives whether this one has.
bool threads_stop_if_ending(void);

#pragma GCC visibility pop
