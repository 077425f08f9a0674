#include "signals.h"

#include "cancel.h"
#include "lock.h"
#include "rewind.h"
#include "ring.h"
#include "threads.h"
#include "x86_64/context.h"

enum { SIGNALS = 64, SET_BYTES = sizeof(uint64_t), HAS_RESTORER = 0x04000000 };

// The flags that the kernel keeps.
#define KNOWN_FLAGS                                                                  \
  (SA_NOCLDSTOP | SA_NOCLDWAIT | SA_SIGINFO | SA_ONSTACK | SA_RESTART | SA_NODEFER | \
   SA_RESETHAND | HAS_RESTORER)

#define BIT(signal) (1ULL << ((signal)-1))
#define UNBLOCKABLE (BIT(SIGKILL) | BIT(SIGSTOP))
#define IGNORED_BY_DEFAULT (BIT(SIGCHLD) | BIT(SIGCONT) | BIT(SIGURG) | BIT(SIGWINCH))
#define STOPPING (BIT(SIGSTOP) | BIT(SIGTSTP) | BIT(SIGTTIN) | BIT(SIGTTOU))

// The kernel's struct sigaction, which is not libc's.
struct action {
  uintptr_t handler;
  unsigned long flags;
  void (*restorer)(void);
  uint64_t mask;
};

// Indexed by signal number.
static struct action first_actions[SIGNALS + 1], actions[SIGNALS + 1];
// Sets of signals.
static uint64_t known, caught, reserved, restarting, changed;

static uint64_t first_mask;
static stack_t first_stack;
static bool stack_is_changed, mask_is_applied, was_unwanted;

static int lowest(uint64_t set) { return __builtin_ctzll(set) + 1; }
static bool is_valid(int signal) { return signal >= 1 && signal <= SIGNALS; }
static bool is_handled(int signal) { return actions[signal].handler > (uintptr_t)SIG_IGN; }

static void learn(int signal) {
  if (known & BIT(signal)) return;
  known |= BIT(signal);
  SYS(rt_sigaction, signal, 0, &first_actions[signal], SET_BYTES);
  actions[signal] = first_actions[signal];
}

// A handler may leave by ending the run, so it must not change the mask.
static void install(int signal, void (*handler)(int, siginfo_t *, void *), unsigned long flags) {
  learn(signal);
  struct action action = {(uintptr_t)handler, flags | SA_SIGINFO | SA_NODEFER | HAS_RESTORER,
                          signals_return, 0};
  SYS(rt_sigaction, signal, &action, 0, SET_BYTES);
  caught |= BIT(signal);
}

void signals_reserve(int signal, void (*handler)(int, siginfo_t *, void *), unsigned long flags) {
  install(signal, handler, flags);
  reserved |= BIT(signal);
}

static void send_again(int signal, siginfo_t *details) {
  signals_hold();
  SYS(rt_tgsigqueueinfo, SYS_PLAIN(getpid), SYS_PLAIN(gettid), signal, details);
}

void signals_deliver(int signal, siginfo_t *details, void *context) {
  if (rewind_phase == PHASE_BETWEEN && signal == SIGCONT) return;
  if (rewind_phase == PHASE_BETWEEN) rewind_abort(ENDED_BY_SIGNAL);
  if (rewind_phase != PHASE_OFF && lock_is_held()) {
    *(uint64_t *)&((ucontext_t *)context)->uc_sigmask |= BIT(signal);
    threads_self()->has_deferred_signal = true;
  } else {
    // A fork would not get it again.
    if (details->si_code <= 0 && details->si_pid != SYS_PLAIN(getpid)) rewind_note_effect();
    rewind_decline(ENDED_BY_SIGNAL);
    was_unwanted = signal == CANCEL_SIGNAL || !is_handled(signal) || (signals_mask() & BIT(signal));
    signals_give_back(signal);
    signals_update_frame(context);
  }
  send_again(signal, details);
}

void signals_deliver_deferred(void) {
  struct thread *self = threads_self();
  if (LIKELY(!self->has_deferred_signal)) return;
  self->has_deferred_signal = false;
  if (rewind_phase != PHASE_OFF) signals_apply_mask();
}

void signals_apply_mask(void) {
  mask_is_applied = threads_exist();
  signals_release(mask_is_applied ? signals_mask() & ~reserved : 0);
}

bool signals_interrupted_wrongly(void) { return was_unwanted; }

// An interrupted call must restart, or not, as it would under the target's own action.
static void stand_in(int signal) {
  bool restarts = !is_handled(signal) || (actions[signal].flags & SA_RESTART);
  // The library restarts the call itself, unless the thread is to end.
  restarts &= signal != CANCEL_SIGNAL;
  bool is_ready = (caught & BIT(signal)) && restarts == !!(restarting & BIT(signal));
  if (is_ready || (reserved & BIT(signal))) return;
  install(signal, signals_deliver, SA_ONSTACK | (restarts ? SA_RESTART : 0));
  restarting = restarts ? restarting | BIT(signal) : restarting & ~BIT(signal);
}

static void set_mask(uint64_t wanted) {
  uint64_t mask = threads_self()->signal_mask = wanted & ~UNBLOCKABLE;
  for (uint64_t left = mask & ~caught & ~IGNORED_BY_DEFAULT; left; left &= left - 1)
    stand_in(lowest(left));
  if (threads_exist()) signals_apply_mask();
}

void signals_take_over(void) {
  for (int signal = 1; signal <= SIGNALS; signal++) {
    learn(signal);
    if (is_handled(signal)) stand_in(signal);
  }
  uint64_t mask = 0;
  SYS(rt_sigprocmask, SIG_BLOCK, 0, &mask, SET_BYTES);
  set_mask(mask);
  signals_release(0);
}

static bool set_action(int signal, const struct action *new, struct action *old) {
  if (!is_valid(signal) || (new && (BIT(signal) & UNBLOCKABLE))) return false;
  struct action previous = actions[signal];
  struct action next = new ? *new : previous;
  if (old) *old = previous;
  if (!new) return true;
  next.flags &= KNOWN_FLAGS;
  next.mask &= ~UNBLOCKABLE;
  actions[signal] = next;
  changed |= BIT(signal);
  stand_in(signal);
  return true;
}

static bool change_mask(int how, const uint64_t *set, uint64_t *old) {
  if (set && how != SIG_BLOCK && how != SIG_UNBLOCK && how != SIG_SETMASK) return false;
  uint64_t mask = signals_mask();
  uint64_t wanted = !set                 ? mask
                    : how == SIG_BLOCK   ? mask | *set
                    : how == SIG_UNBLOCK ? mask & ~*set
                                         : *set;
  if (old) *old = mask;
  if (wanted != mask) set_mask(wanted);
  return true;
}

bool signals_serve(struct call *call) {
  const stack_t *stack = POINTER(0);
  switch (call->number) {
    case SYS_rt_sigaction:
      if (SIZE(3) != SET_BYTES || !set_action(NUMBER(0), POINTER(1), POINTER(2)))
        return forward(call);
      return answer(call, 0);
    case SYS_rt_sigprocmask:
      if (SIZE(3) != SET_BYTES || !change_mask(NUMBER(0), POINTER(1), POINTER(2)))
        return forward(call);
      return answer(call, 0);
    default:
      stack_is_changed |= stack != NULL;
      return !(stack && (stack->ss_flags & ~SS_DISABLE)) && forward(call);
  }
}

static bool is_fatal(int signal) {
  return is_valid(signal) && actions[signal].handler == (uintptr_t)SIG_DFL &&
         !(BIT(signal) & (IGNORED_BY_DEFAULT | STOPPING));
}

bool signals_would_kill(int signal) { return is_fatal(signal) && !(BIT(signal) & signals_mask()); }

bool signals_raise_blocked(int signal) {
  const uint64_t standard = BIT(SIGSYS + 1) - 1;
  bool blocks_all = ((signals_mask() | UNBLOCKABLE) & standard) == standard;
  if (!blocks_all || !is_fatal(signal)) return false;
  threads_self()->raised_signal = signal;
  return true;
}

bool signals_serve_raised(struct call *call) {
  int signal = threads_self()->raised_signal;
  if (call->number != SYS_rt_sigprocmask) return false;
  bool is_served = signals_serve(call);
  if (signals_would_kill(signal)) rewind_exit(signal);
  return is_served;
}

bool signals_is_watched(int signal) {
  return is_valid(signal) && (caught & ~reserved & BIT(signal));
}

bool signals_would_kill_as_fault(int signal) {
  return !is_handled(signal) || (signals_mask() & BIT(signal));
}

void signals_die(int signal) {
  static const struct action fatal;
  SYS(rt_sigaction, signal, &fatal, 0, SET_BYTES);
  signals_release(~BIT(signal));
  SYS(kill, SYS_PLAIN(getpid), signal);
}

void signals_save(void) {
  copy_bytes(first_actions, actions, sizeof actions);
  first_mask = signals_mask();
  SYS(sigaltstack, 0, &first_stack);
  changed = 0;
  stack_is_changed = false;
}

bool signals_restore(void) {
  if (threads_self()->has_deferred_signal) return false;
  threads_self()->signal_mask = first_mask;
  threads_self()->raised_signal = 0;
  if (mask_is_applied) signals_apply_mask();
  if (stack_is_changed && failed(SYS(sigaltstack, &first_stack, 0))) return false;
  stack_is_changed = false;
  for (; changed; changed &= changed - 1) {
    int signal = lowest(changed);
    actions[signal] = first_actions[signal];
    if (is_handled(signal)) stand_in(signal);
  }
  return true;
}

void signals_give_back(int signal) {
  if (__atomic_fetch_and(&caught, ~BIT(signal), __ATOMIC_RELAXED) & BIT(signal))
    SYS(rt_sigaction, signal, &actions[signal], 0, SET_BYTES);
}

void signals_hand_back(void) {
  // A trap or a fault of the library's making may be on its way to another thread.
  uint64_t kept = threads_exist() ? reserved : 0;
  for (uint64_t left = caught & ~kept; left; left &= left - 1) signals_give_back(lowest(left));
  long process = SYS_PLAIN(getpid);
  for (struct thread *thread = threads; thread < threads + thread_count; thread++)
    if (thread->raised_signal)
      SYS(tgkill, process, thread == threads ? process : thread->id, thread->raised_signal);
}

uint64_t signals_mask(void) { return threads_self()->signal_mask; }

void signals_update_frame(ucontext_t *context) {
  SYS(rt_sigprocmask, SIG_BLOCK, 0, &context->uc_sigmask, SET_BYTES);
  SYS(sigaltstack, 0, &context->uc_stack);
}

uint64_t signals_hold(void) {
  const uint64_t all = ~0ULL;
  uint64_t previous = 0;
  SYS(rt_sigprocmask, SIG_BLOCK, &all, &previous, SET_BYTES);
  return previous;
}

void signals_release(uint64_t previous) {
  SYS(rt_sigprocmask, SIG_SETMASK, &previous, 0, SET_BYTES);
}
