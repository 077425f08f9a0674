// Signal handlers, the mask and the alternate stack.
//
// The handlers and the mask that the target sets are only written down. The kernel has one handler
// for all such signals, which declines the run. So the usual run, which gets no signal, makes no
// system call for them and leaves nothing to undo. Masks are real while a run has several threads,
// since they decide which of them gets a signal.
#pragma once

#include <signal.h>
#include <ucontext.h>

#include "call.h"

#pragma GCC visibility push(hidden)

void signals_take_over(void);
// Gives the library a signal for as long as it rewinds, whatever the target asks for.
void signals_reserve(int signal, void (*handler)(int, siginfo_t *, void *), unsigned long flags);
// Lets the target have a signal that was sent to the process.
void signals_deliver(int signal, siginfo_t *details, void *context);
// One that comes while the lock is held waits for this.
void signals_deliver_deferred(void);
// Gives the kernel the mask that this thread should now have.
void signals_apply_mask(void);
// Whether the library has caught a signal that the target ignores or blocks.
bool signals_interrupted_wrongly(void);

bool signals_serve(struct call *call);
// Whether the signal would end the process at once if it were sent, or if it were a fault.
bool signals_would_kill(int signal);
// Before glibc 2.34, raise and abort block all signals, send theirs, and then unblock it. This
// notes such a signal, if it would be fatal. The thread's next call goes to signals_serve_raised.
bool signals_raise_blocked(int signal);
bool signals_serve_raised(struct call *call);
bool signals_would_kill_as_fault(int signal);
// Whether it would reach signals_deliver, or else stay pending.
bool signals_is_watched(int signal);
// Ends the process by this signal.
void signals_die(int signal);

void signals_save(void);
bool signals_restore(void);
void signals_hand_back(void);
// Call when a signal still reaches the library after that.
void signals_give_back(int signal);
// The mask as the target knows it.
uint64_t signals_mask(void);
// Call last in a handler. Returning puts back the mask and the alternate stack that its frame
// holds.
void signals_update_frame(ucontext_t *context);

// Blocks every signal, and gives the mask to release them with.
uint64_t signals_hold(void);
void signals_release(uint64_t mask);

#pragma GCC visibility pop
