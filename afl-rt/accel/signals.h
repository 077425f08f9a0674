// Signal handlers, the mask and the alternate stack.
//
// The handlers that a run installs are only written down. The kernel has one handler for all of
// them, which gives up rewinding, installs them for real and sends the signal again. That way
// the usual run, which handles no signal, leaves nothing to undo.
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

// The kernel's struct sigaction, which is not libc's.
struct action {
  uintptr_t handler;
  unsigned long flags;
  void (*restorer)(void);
  uint64_t mask;
};

bool signals_save(void);
void signals_take_over(void);
void signals_catch(int signal, void (*handler)(int, siginfo_t *, void *), unsigned long flags);
// Lets the target have a signal that was sent to the process.
void signals_deliver(int signal, siginfo_t *details, void *context);

// Serves rt_sigaction. Fails if the call must be real.
bool signals_set_action(int signal, const struct action *new, struct action *old);
// Call before rt_sigprocmask. Fails if the trap's own signal would be blocked.
bool signals_allow_mask(int how, const uint64_t *set);
// Call before sigaltstack.
void signals_note_stack(void);

// Fails if a signal is pending.
bool signals_restore(void);
void signals_hand_back(void);

// Blocks every signal, and gives the mask to release them with.
uint64_t signals_hold(void);
void signals_release(uint64_t mask);

#pragma GCC visibility pop
