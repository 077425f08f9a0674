#include "clocks.h"

#include <sys/resource.h>
#include <sys/time.h>
#include <sys/times.h>

#include "layout.h"
#include "prelude.h"
#include "rewind.h"
#include "ring.h"
#include "symbols.h"

enum { NANOSECONDS_PER_TICK = BILLION / 100 };

// In nanoseconds of CPU time.
static long used_by_prelude, used_by_earlier_runs;
static bool cpu_clock_is_used;

static int (*real_clock_gettime)(clockid_t, struct timespec *);
static int (*real_gettimeofday)(struct timeval *, void *);
static int (*real_timespec_get)(struct timespec *, int);
static time_t (*real_time)(time_t *);

__attribute__((constructor)) static void find_real_functions(void) {
  FIND_NEXT(real_clock_gettime, clock_gettime);
  FIND_NEXT(real_gettimeofday, gettimeofday);
  FIND_NEXT(real_timespec_get, timespec_get);
  FIND_NEXT(real_time, time);
}

// These functions make no system call, so they are hooked.
static void note_look(void) {
  if (!real_time) find_real_functions();
  if (rewind_phase == PHASE_PRELUDE && !prelude_allow_clock()) rewind_from_here();
  if (rewind_phase == PHASE_RUN) prelude_check_clock();
}

static bool is_cpu_clock(clockid_t clock) {
  return clock == CLOCK_PROCESS_CPUTIME_ID || clock == CLOCK_THREAD_CPUTIME_ID;
}

EXPORTED int clock_gettime(clockid_t clock, struct timespec *now) {
  if (!real_time || !is_cpu_clock(clock)) note_look();
  return real_clock_gettime(clock, now);
}

// Under another name, because libc's versions declare it differently.
EXPORTED int hooked_gettimeofday(struct timeval *now, void *zone) __asm__("gettimeofday");
int hooked_gettimeofday(struct timeval *now, void *zone) {
  note_look();
  return real_gettimeofday(now, zone);
}

EXPORTED int timespec_get(struct timespec *now, int base) {
  note_look();
  return real_timespec_get(now, base);
}

EXPORTED time_t time(time_t *now) {
  note_look();
  return real_time(now);
}

struct timespec clocks_file_time(void) {
  struct timespec now = {0};
  // The kernel's fast path for this clock never falls back on a system call, which would trap.
  if (layout.has_vdso)
    real_clock_gettime(CLOCK_REALTIME_COARSE, &now);
  else
    SYS(clock_gettime, CLOCK_REALTIME_COARSE, &now);
  return now;
}

static long cpu_time(void) { return (long)read_clock(CLOCK_PROCESS_CPUTIME_ID); }

void clocks_save(void) { used_by_prelude = (long)ring->report.prelude_nanoseconds; }

void clocks_begin_run(void) {
  if (cpu_clock_is_used) used_by_earlier_runs = cpu_time() - used_by_prelude;
}

static struct timespec own_cpu_time(void) {
  // Most targets never ask, so the start of the run in which one first does was not noted.
  if (!cpu_clock_is_used) {
    cpu_clock_is_used = true;
    clocks_begin_run();
  }
  long used = cpu_time() - used_by_earlier_runs;
  return (struct timespec){used / BILLION, used % BILLION};
}

// How the time divides between the program and the kernel is not known.
static void correct_usage(struct rusage *usage) {
  struct timespec used = own_cpu_time();
  usage->ru_utime = (struct timeval){used.tv_sec, used.tv_nsec / 1000};
  usage->ru_stime = (struct timeval){0};
}

static void correct_ticks(struct tms *ticks) {
  ticks->tms_utime = (clock_t)(in_nanoseconds(own_cpu_time()) / NANOSECONDS_PER_TICK);
  ticks->tms_stime = 0;
}

bool clocks_serve(struct call *call) {
  bool is_cpu =
      call->number == SYS_clock_gettime ? is_cpu_clock(NUMBER(0)) : call->number == SYS_getrusage;
  if (call->number == SYS_clock_gettime && NUMBER(0) < 0) return false;
  if (!is_cpu) prelude_check_clock();
  forward(call);
  if (failed(call->result)) return true;
  if (call->number == SYS_clock_gettime && is_cpu) *(struct timespec *)POINTER(1) = own_cpu_time();
  if (call->number == SYS_getrusage && NUMBER(0) != RUSAGE_CHILDREN) correct_usage(POINTER(1));
  if (call->number == SYS_times && SIZE(0)) correct_ticks(POINTER(0));
  return true;
}
