#include "sharer.h"

#include <errno.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "signals.h"
#include "system.h"

// Older kernel headers lack its name.
enum { CLOSE_RANGE = 436 };

static long sharer;

static _Noreturn void sleep_until_orphaned(long parent) {
  SYS(prctl, PR_SET_PDEATHSIG, SIGKILL);
  // A pipe's reader would wait for these to close.
  system_call(CLOSE_RANGE, 0, ~0U, 0, 0, 0, 0);
  while (SYS_PLAIN(getppid) == parent) SYS_PLAIN(pause);
  for (;;) SYS(exit_group, 0);
}

bool sharer_replace(void) {
  sharer_end();
  long parent = SYS_PLAIN(getpid);
  uint64_t mask = signals_hold();
  // With no exit signal, the target's calls to wait do not see it.
  long child = SYS_PLAIN(clone);
  if (child == 0) sleep_until_orphaned(parent);
  signals_release(mask);
  if (!failed(child)) sharer = child;
  return sharer;
}

void sharer_end(void) {
  if (!sharer) return;
  SYS(kill, sharer, SIGKILL);
  while (SYS(wait4, sharer, 0, __WCLONE, 0) == -EINTR) {
  }
  sharer = 0;
}
