// From glibc 2.41 on, the signal of pthread_cancel only ends a thread that is at libc's own syscall
// instruction, and not one whose call the library is making. But libc also ends a cancelled thread
// whose call fails with EINTR, so the library makes it fail.
#pragma once

#include <signal.h>

#include "call.h"

#pragma GCC visibility push(hidden)

enum { CANCEL_SIGNAL = 32 };

// Whether libc would end the thread if the call failed with EINTR.
bool cancel_is_due(const struct call *call);
// Like forward, for a call that may wait.
void cancel_forward(struct call *call);
// Whether a SIGSYS was sent only to break into such a wait.
bool cancel_sent(const siginfo_t *details);

#pragma GCC visibility pop
