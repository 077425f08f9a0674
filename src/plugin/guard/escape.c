// Lets a signal handler leave a call of a custom mutator. Rust cannot call sigsetjmp.
#include <setjmp.h>
#include <stddef.h>

static _Thread_local sigjmp_buf *volatile way_out;

// Returns 0 if the call returned, and 1 if it was left.
int rfuzz_escapable_call(void (*function)(void *), void *argument) {
  sigjmp_buf here;
  // Saving the signal mask would cost each call a system call.
  if (sigsetjmp(here, 0)) return 1;
  way_out = &here;
  function(argument);
  way_out = NULL;
  return 0;
}

// Returns only if this thread is in no such call.
void rfuzz_escape(void) {
  sigjmp_buf *there = way_out;
  way_out = NULL;
  if (there) siglongjmp(*there, 1);
}
