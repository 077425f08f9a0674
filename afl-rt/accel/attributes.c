#include "attributes.h"

#include <sys/resource.h>
#include <sys/time.h>

#include "system.h"

enum { BILLION = 1000000000 };

static long first_umask = -1;
static unsigned running_timers;
static bool cpu_clock_is_used;
static long earlier_nanoseconds;

static long to_nanoseconds(struct timespec time) { return time.tv_sec * BILLION + time.tv_nsec; }

bool attributes_save(void) {
  struct rlimit limit = {0};
  return SYS(getrlimit, RLIMIT_CPU, &limit) == 0 && limit.rlim_cur == RLIM_INFINITY;
}

void attributes_note_umask(long previous) {
  if (first_umask < 0) first_umask = previous;
}

void attributes_note_timer(int which) {
  if (which >= ITIMER_REAL && which <= ITIMER_PROF) running_timers |= 1U << which;
}

void attributes_correct_cpu_time(struct timespec *time) {
  // Most targets never ask, so the start of the run in which one first does was not noted.
  if (!cpu_clock_is_used) earlier_nanoseconds = to_nanoseconds(*time) - 1000;
  cpu_clock_is_used = true;
  long elapsed = to_nanoseconds(*time) - earlier_nanoseconds;
  *time = (struct timespec){elapsed / BILLION, elapsed % BILLION};
}

void attributes_stop_timers(void) {
  static const struct itimerval stopped;
  for (; running_timers; running_timers &= running_timers - 1)
    SYS(setitimer, __builtin_ctz(running_timers), &stopped, 0);
}

void attributes_restore(void) {
  if (first_umask >= 0) SYS(umask, first_umask);
  first_umask = -1;
}

void attributes_begin_run(void) {
  if (!cpu_clock_is_used) return;
  struct timespec now = {0};
  SYS(clock_gettime, CLOCK_PROCESS_CPUTIME_ID, &now);
  earlier_nanoseconds = to_nanoseconds(now);
}
