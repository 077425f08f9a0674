#include "attributes.h"

#include <linux/futex.h>
#include <sys/time.h>

#include "system.h"

static long first_umask = -1;
static unsigned running_timers, changed_limits;
static struct rlimit first_limits[RLIM_NLIMITS];
static const struct robust_list_head *robust_locks;

bool attributes_start(void) {
  size_t length = 0;
  SYS(get_robust_list, 0, &robust_locks, &length);
  struct rlimit limit = {0};
  return SYS(getrlimit, RLIMIT_CPU, &limit) == 0 && limit.rlim_cur == RLIM_INFINITY;
}

void attributes_note_umask(long previous) {
  if (first_umask < 0) first_umask = previous;
}

void attributes_note_timer(int which) {
  if (which >= ITIMER_REAL && which <= ITIMER_PROF) running_timers |= 1U << which;
}

bool attributes_note_limit(int resource, const struct rlimit *wanted) {
  // The library's own memory, descriptors and time would count against the others.
  if (resource != RLIMIT_CORE && resource != RLIMIT_FSIZE && resource != RLIMIT_STACK) return false;
  struct rlimit *first = &first_limits[resource];
  if (!(changed_limits & 1U << resource)) SYS(getrlimit, resource, first);
  changed_limits |= 1U << resource;
  return wanted->rlim_max == first->rlim_max &&
         (resource != RLIMIT_STACK || wanted->rlim_cur == first->rlim_cur);
}

bool attributes_hold_lock(void) {
  return robust_locks &&
         (robust_locks->list.next != &robust_locks->list || robust_locks->list_op_pending);
}

void attributes_stop_timers(void) {
  static const struct itimerval stopped;
  for (; running_timers; running_timers &= running_timers - 1)
    SYS(setitimer, __builtin_ctz(running_timers), &stopped, 0);
}

void attributes_restore(void) {
  if (first_umask >= 0) SYS(umask, first_umask);
  first_umask = -1;
  for (; changed_limits; changed_limits &= changed_limits - 1)
    SYS(setrlimit, __builtin_ctz(changed_limits), &first_limits[__builtin_ctz(changed_limits)]);
}
