// Hooks fork, waitpid and raise. The forkserver's protocol does not change: it sees a whole
// batch as one run, and a parked rewound child as a new child that ends.
#include <errno.h>
#include <gnu/libc-version.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "batch.h"
#include "compares.h"
#include "leaks.h"
#include "rewind.h"
#include "ring.h"
#include "symbols.h"
#include "system.h"

static bool is_persistent_child;
static bool ring_is_complete, ring_is_usable;
// The child that rewinds, and whether it is stopped between batches.
static pid_t rewinder;
static bool rewinder_is_parked;

static __typeof__(fork) *real_fork;
static __typeof__(waitpid) *real_waitpid;
static __typeof__(raise) *real_raise;

__attribute__((constructor)) static void find_real_functions(void) {
  FIND_NEXT(real_fork, fork);
  FIND_NEXT(real_waitpid, waitpid);
  FIND_NEXT(real_raise, raise);
}

// The target's own forks come before the handshake, or from another thread or process.
static bool is_forkserver(void) { return ring && SYS_PLAIN(gettid) == ring->order.server; }

static uint32_t glibc_minor_version(void) {
  const char *minor = after_prefix(gnu_get_libc_version(), "2.");
  return minor ? (uint8_t)parse_number(&minor, 10) : 0;
}

static void complete_ring(void) {
  ring_is_complete = true;
  ring->report.hooked = RING_MAGIC + glibc_minor_version();
  refusal_code refusal = ring_complete();
  ring_is_usable = refusal == REFUSAL_NONE;
  if (refusal) ring->report.refusal = RING_MAGIC + refusal;
}

static void end_rewinder(void) {
  SYS(kill, rewinder, SIGKILL);
  while (SYS(wait4, rewinder, 0, 0, 0) == -EINTR) {
  }
  rewinder = 0;
  rewinder_is_parked = false;
}

static bool wake_rewinder(void) {
  rewinder_is_parked = false;
  // Something else, such as the out-of-memory killer, may have ended it meanwhile.
  return SYS(wait4, rewinder, 0, WNOHANG, 0) == 0 && SYS(kill, rewinder, SIGCONT) == 0;
}

// A plain child writes nothing here, since that would cost it a page fault.
static void start_child(bool rewinds) {
  if (rewinds) {
#ifdef CAN_REWIND
    rewind_start();
#endif
  } else if (ring->order.mode == MODE_BATCH && ring_is_usable) {
    is_persistent_child = true;
    batch_prepare();
    leaks_start();
    batch_begin();
  } else if (ring->order.wants & WANT_COMPARES) {
    compares_enable(true);
  }
}

static pid_t fork_for_run(void) {
  if (!ring_is_complete) complete_ring();
  uint32_t wants = ring->order.wants;
  bool rewinds = ring->order.mode == MODE_REWIND && ring_is_usable && !(wants & WANT_FORK);
  if (rewinder_is_parked && (wants & WANT_FRESH)) end_rewinder();
  if (rewinder_is_parked && rewinds && wake_rewinder()) return rewinder;
  pid_t child = real_fork();
  if (child == 0) {
    start_child(rewinds);
  } else if (rewinds) {
    rewinder = child > 0 ? child : 0;
  }
  return child;
}

EXPORTED pid_t fork(void) {
  if (is_forkserver()) return fork_for_run();
  if (!real_fork) find_real_functions();
  pid_t child = real_fork();
  if (child == 0) {
    is_persistent_child = false;
    compares_enable(false);
  }
  return child;
}

static pid_t wait_for_rewinder(int *status) {
  for (;;) {
    int seen = 0;
    long child = SYS(wait4, rewinder, &seen, WUNTRACED, 0);
    if (child == -EINTR) continue;
    if (failed(child)) {
      errno = (int)-child;
      return -1;
    }
    uint32_t parked = ring->report.parked - RING_MAGIC;
    // A target that stops itself is left to time out, as under a plain forkserver.
    if (WIFSTOPPED(seen) && parked > UINT16_MAX) continue;
    rewinder_is_parked = WIFSTOPPED(seen);
    if (!rewinder_is_parked) rewinder = 0;
    if (status) *status = rewinder_is_parked ? (int)parked : seen;
    return (pid_t)child;
  }
}

EXPORTED pid_t waitpid(pid_t child, int *status, int options) {
  if (rewinder && child == rewinder && is_forkserver()) return wait_for_rewinder(status);
  if (!real_waitpid) find_real_functions();
  return real_waitpid(child, status, options);
}

__attribute__((noinline)) static int stop_between_batches(void) {
  batch_end();
  int result = real_raise(SIGSTOP);
  batch_begin();
  return result;
}

// A persistent loop ends each iteration with raise(SIGSTOP).
EXPORTED int raise(int signal) {
  if (LIKELY(signal == SIGSTOP && is_persistent_child)) {
    if (UNLIKELY(ring->order.leak_check_percent)) leaks_check();
    return LIKELY(batch_feed_next()) ? 0 : stop_between_batches();
  }
  if (!real_raise) find_real_functions();
  return real_raise(signal);
}
