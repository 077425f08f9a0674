#include "process_calls.h"

#include <sys/prctl.h>
#include <sys/time.h>

#include "attributes.h"
#include "clocks.h"
#include "input_file.h"
#include "rewind.h"
#include "signals.h"
#include "threads.h"

// glibc's malloc asks for eight bytes as it starts, which may be in every run.
static bool serve_random(struct call *call) {
  static uint8_t pool[256];
  static size_t left;
  if (SIZE(0) < PAGE || SIZE(1) > 32 || SIZE(2) > 1) return forward(call);
  if (left < SIZE(1) && SYS(getrandom, pool, sizeof pool, SIZE(2)) == sizeof pool)
    left = sizeof pool;
  if (left < SIZE(1)) return forward(call);
  left -= SIZE(1);
  copy_bytes(POINTER(0), pool + left, SIZE(1));
  return answer(call, call->arguments[1]);
}

// `thread` is zero if any of the process's threads may take the signal.
static bool serve_kill(struct call *call, long process, long thread, int signal) {
  if (!signal) return forward(call);
  if (process != SYS_PLAIN(getpid)) return false;
  if ((!thread || thread == SYS_PLAIN(gettid)) && signals_would_kill(signal)) rewind_exit(signal);
  if (thread == SYS_PLAIN(gettid) && signals_raise_blocked(signal)) return answer(call, 0);
  // One that a thread waits for leaves nothing behind. Any other declines the run as it arrives.
  return threads_exist() && signals_is_watched(signal) && forward(call);
}

static bool serve_limit(struct call *call, int resource, const struct rlimit *wanted) {
  if (!wanted) return forward(call);
  if (resource == RLIMIT_FSIZE) input_file_make_real();
  return attributes_note_limit(resource, wanted) && forward(call);
}

static bool keeps_ids(const struct call *call, long reader, int count) {
  unsigned ids[3] = {0};
  system_call(reader, (long)&ids[0], (long)&ids[1], (long)&ids[2], 0, 0, 0);
  for (int n = 0; n < count; n++)
    if (NUMBER(n) != -1 && (unsigned)NUMBER(n) != ids[0]) return false;
  return ids[0] == ids[1] && ids[0] == ids[2];
}

static bool only_asks(int option) {
  return option == PR_GET_NAME || option == PR_CAPBSET_READ || option == PR_GET_DUMPABLE ||
         option == PR_GET_SECCOMP || option == PR_GET_NO_NEW_PRIVS;
}

bool process_calls_change_nothing(const struct call *call) {
  switch (call->number) {
    case SYS_setuid:
      return keeps_ids(call, SYS_getresuid, 1);
    case SYS_setreuid:
      return keeps_ids(call, SYS_getresuid, 2);
    case SYS_setresuid:
      return keeps_ids(call, SYS_getresuid, 3);
    case SYS_setgid:
      return keeps_ids(call, SYS_getresgid, 1);
    case SYS_setregid:
      return keeps_ids(call, SYS_getresgid, 2);
    case SYS_setresgid:
      return keeps_ids(call, SYS_getresgid, 3);
    default:
      return call->number == SYS_prctl && only_asks(NUMBER(0));
  }
}

bool process_calls_serve(struct call *call) {
  switch (call->number) {
    case SYS_exit_group:
      rewind_exit((NUMBER(0) & 0xff) << 8);
    case SYS_kill:
      return serve_kill(call, NUMBER(0), 0, NUMBER(1));
    case SYS_tkill:
      return serve_kill(call, NUMBER(0), NUMBER(0), NUMBER(1));
    case SYS_tgkill:
      return NUMBER(1) && serve_kill(call, NUMBER(0), NUMBER(1), NUMBER(2));
    case SYS_prctl:
      return only_asks(NUMBER(0)) ? forward(call) : threads_serve(call);
    case SYS_alarm:
    case SYS_setitimer:
      attributes_note_timer(call->number == SYS_alarm ? ITIMER_REAL : NUMBER(0));
      return forward(call);
    case SYS_umask:
      forward(call);
      attributes_note_umask(call->result);
      return true;
    case SYS_setrlimit:
      return serve_limit(call, NUMBER(0), POINTER(1));
    case SYS_prlimit64:
      return !NUMBER(0) && serve_limit(call, NUMBER(1), POINTER(2));
    case SYS_getrandom:
      return serve_random(call);
    case SYS_clock_gettime:
    case SYS_getrusage:
    case SYS_gettimeofday:
    case SYS_time:
    case SYS_times:
      return clocks_serve(call);
    default:
      return process_calls_change_nothing(call) && forward(call);
  }
}
