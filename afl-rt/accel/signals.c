#include "signals.h"

#include "rewind.h"
#include "ring.h"
#include "system.h"

enum { SIGNALS = 64, SET_BYTES = sizeof(uint64_t), HAS_RESTORER = 0x04000000 };

// The flags that the kernel keeps.
#define KNOWN_FLAGS                                                                  \
  (SA_NOCLDSTOP | SA_NOCLDWAIT | SA_SIGINFO | SA_ONSTACK | SA_RESTART | SA_NODEFER | \
   SA_RESETHAND | HAS_RESTORER)

// Indexed by signal number.
static struct action first_actions[SIGNALS + 1], actions[SIGNALS + 1];
// Sets of signals: caught by the library, caught with SA_RESTART, and changed by this run.
static uint64_t caught, restarting, changed;

static uint64_t first_mask;
static stack_t first_stack;
static bool mask_is_changed, stack_is_changed;

HIDDEN void signals_return(void);

// Unwinders know a signal frame by these very instructions.
__asm__(
    ".pushsection .text\n"
    ".globl signals_return\n"
    ".hidden signals_return\n"
    "  nop\n"
    "signals_return:\n"
    "  movq $15, %rax\n"
    "  syscall\n"
    ".popsection\n");

static uint64_t bit(int signal) { return 1ULL << (signal - 1); }
static int lowest(uint64_t set) { return __builtin_ctzll(set) + 1; }
static bool is_handled(const struct action *action) { return action->handler > (uintptr_t)SIG_IGN; }

static bool has_pending(void) {
  uint64_t pending = 0;
  SYS(rt_sigpending, &pending, SET_BYTES);
  return pending;
}

bool signals_save(void) {
  for (int signal = 1; signal <= SIGNALS; signal++) {
    SYS(rt_sigaction, signal, 0, &first_actions[signal], SET_BYTES);
    actions[signal] = first_actions[signal];
  }
  SYS(rt_sigprocmask, SIG_BLOCK, 0, &first_mask, SET_BYTES);
  SYS(sigaltstack, 0, &first_stack);
  return !(first_mask & (bit(SIGSYS) | bit(SIGCONT)));
}

void signals_catch(int signal, void (*handler)(int, siginfo_t *, void *), unsigned long flags) {
  struct action action = {(uintptr_t)handler, flags | SA_SIGINFO | HAS_RESTORER, signals_return, 0};
  SYS(rt_sigaction, signal, &action, 0, SET_BYTES);
  caught |= bit(signal);
}

void signals_deliver(int signal, siginfo_t *details, void *context) {
  (void)context;
  if (!rewind_is_in_run) {
    if (signal != SIGCONT) SYS(kill, SYS_PLAIN(getpid), SIGKILL);
    return;
  }
  rewind_give_up(ENDED_BY_SIGNAL);
  SYS(rt_tgsigqueueinfo, SYS_PLAIN(getpid), SYS_PLAIN(gettid), signal, details);
}

// An interrupted call must restart, or not, as it would under the target's own action.
static void stand_in(int signal) {
  const struct action *action = &actions[signal];
  bool restarts = !is_handled(action) || (action->flags & SA_RESTART);
  bool is_ready = (caught & bit(signal)) && restarts == !!(restarting & bit(signal));
  if (is_ready || signal == SIGSYS) return;
  signals_catch(signal, signals_deliver, SA_ONSTACK | (restarts ? SA_RESTART : 0));
  restarting = restarts ? restarting | bit(signal) : restarting & ~bit(signal);
}

void signals_take_over(void) {
  for (int signal = 1; signal <= SIGNALS; signal++)
    if (is_handled(&actions[signal])) stand_in(signal);
}

bool signals_set_action(int signal, const struct action *new, struct action *old) {
  if (signal < 1 || signal > SIGNALS || (new && (signal == SIGKILL || signal == SIGSTOP)))
    return false;
  struct action previous = actions[signal];
  if (new) {
    // Ignoring a signal discards it if it is pending.
    if (mask_is_changed && !is_handled(new) && has_pending()) return false;
    actions[signal] = *new;
    actions[signal].flags &= KNOWN_FLAGS;
    actions[signal].mask &= ~(bit(SIGKILL) | bit(SIGSTOP));
    changed |= bit(signal);
    stand_in(signal);
  }
  if (old) *old = previous;
  return true;
}

bool signals_allow_mask(int how, const uint64_t *set) {
  mask_is_changed |= set != NULL;
  return !set || how == SIG_UNBLOCK || !(*set & bit(SIGSYS));
}

void signals_note_stack(void) { stack_is_changed = true; }

bool signals_restore(void) {
  if ((mask_is_changed || first_mask) && has_pending()) return false;
  if (mask_is_changed) SYS(rt_sigprocmask, SIG_SETMASK, &first_mask, 0, SET_BYTES);
  if (stack_is_changed && failed(SYS(sigaltstack, &first_stack, 0))) return false;
  mask_is_changed = stack_is_changed = false;
  for (; changed; changed &= changed - 1) {
    int signal = lowest(changed);
    actions[signal] = first_actions[signal];
    if (is_handled(&actions[signal])) stand_in(signal);
  }
  return true;
}

uint64_t signals_hold(void) {
  const uint64_t all = ~0ULL;
  uint64_t mask = 0;
  SYS(rt_sigprocmask, SIG_BLOCK, &all, &mask, SET_BYTES);
  return mask;
}

void signals_release(uint64_t mask) { SYS(rt_sigprocmask, SIG_SETMASK, &mask, 0, SET_BYTES); }

void signals_hand_back(void) {
  for (; caught; caught &= caught - 1)
    SYS(rt_sigaction, lowest(caught), &actions[lowest(caught)], 0, SET_BYTES);
}
