#include "rewind.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "attributes.h"
#include "batch.h"
#include "clocks.h"
#include "descriptors.h"
#include "faults.h"
#include "input_file.h"
#include "layout.h"
#include "lock.h"
#include "memory.h"
#include "prelude.h"
#include "ring.h"
#include "shortcuts.h"
#include "signals.h"
#include "system.h"
#include "teardown.h"
#include "threads.h"
#include "trap.h"
#include "x86_64/context.h"

volatile enum phase rewind_phase;

static long own_pid;
static uint64_t last_started_at;
static bool had_no_huge_pages, has_effects;

static refusal_code survey(void) {
  if (!trap_is_supported()) return REFUSAL_KERNEL;
  if (!layout_survey()) return REFUSAL_PROC;
  return attributes_start() && input_file_start() && descriptors_start() ? REFUSAL_NONE
                                                                         : REFUSAL_STATE;
}

void rewind_start(void) {
  ring->report.busy = RING_MAGIC;
  refusal_code refusal = survey();
  if (refusal) {
    ring->report.refusal = RING_MAGIC + refusal;
    ring->report.busy = 0;
    batch_begin();
    return;
  }
  own_pid = SYS_PLAIN(getpid);
  // A parked child would otherwise outlive a forkserver that is killed.
  SYS(prctl, PR_SET_PDEATHSIG, SIGKILL);
  // The kernel merges pages into huge ones without the fault that reveals a later write.
  had_no_huge_pages = SYS(prctl, PR_GET_THP_DISABLE) > 0;
  if (!had_no_huge_pages) SYS(prctl, PR_SET_THP_DISABLE, 1);
  rewind_phase = PHASE_PRELUDE;
  descriptors_take_over();
  trap_enable();
  faults_take_over();
  signals_take_over();
  if (!prelude_start()) rewind_from_here();
}

static void hand_back(void) {
  // Halfway through, the library's handler would send a signal back to itself for ever.
  signals_hold();
  rewind_phase = PHASE_OFF;
  ring->report.busy = 0;
  input_file_hand_back();
  descriptors_hand_back();
  // Another thread may be in the middle of one.
  if (!threads_exist()) shortcuts_remove();
  teardown_resume();
  memory_hand_back();
  if (!had_no_huge_pages) SYS(prctl, PR_SET_THP_DISABLE, 0);
  // Until here, the calls of other threads wait for the lock.
  trap_disable();
  signals_hand_back();
  lock_unshare();
  signals_release(signals_mask());
}

static void start_run(bool is_first_of_batch) {
  last_started_at = batch_is_at_last() ? nanoseconds() : 0;
  has_effects = layout.shares_memory;
  lock_acquire();
  rewind_phase = PHASE_RUN;
  input_file_begin_run(is_first_of_batch);
  clocks_begin_run();
  ring->report.busy = 0;
  lock_release();
}

void rewind_take_snapshot(void) {
  rewind_phase = PHASE_BETWEEN;
  refusal_code refusal = prelude_end() ? memory_save() : REFUSAL_MEMORY;
  batch_begin();
  if (refusal) {
    if (!prelude_retreat(0)) ring->report.refusal = RING_MAGIC + refusal;
    hand_back();
    return;
  }
  signals_save();
  descriptors_save();
  clocks_save();
  teardown_skip();
  start_run(true);
}

void rewind_exit(int status) {
  threads_end(status);
  rewind_leave_run(status);
}

void rewind_note_effect(void) { has_effects = true; }

static void report_cause(long cause) { ring->report.ended_by = RING_MAGIC + (uint32_t)cause; }

void rewind_abandon(long cause) {
  if (rewind_phase != PHASE_RUN) rewind_abort(cause);
  report_cause(cause);
  ring->report.unrun = RING_MAGIC;
  rewind_exit(0);
}

static _Noreturn void really_exit(int status) {
  ring->report.busy = 0;
  if (WIFSIGNALED(status)) signals_die(WTERMSIG(status));
  for (;;) SYS(exit_group, WEXITSTATUS(status));
}

void rewind_abort(long cause) {
  report_cause(cause);
  ring->report.unrun = RING_MAGIC;
  really_exit(0);
}

void rewind_decline(long cause) {
  lock_acquire();
  // Another thread may have come first.
  if (rewind_phase == PHASE_OFF) return;
  if (rewind_phase == PHASE_RUN && !has_effects) rewind_abandon(cause);
  report_cause(cause);
  hand_back();
}

// Gives what stood in the way, or zero.
static long undo_run(void) {
  if (attributes_hold_lock()) return ENDED_BY_LOCK;
  if (prelude_is_outdated()) return ENDED_BY_PRELUDE;
  if (!signals_restore()) return ENDED_BY_SIGNAL;
  attributes_restore();
  input_file_end_run(has_effects);
  if (!descriptors_restore()) return ENDED_BY_DESCRIPTORS;
  if (!memory_restore()) return ENDED_BY_MEMORY;
  shortcuts_install();
  return 0;
}

static void park(int status) {
  if (last_started_at) ring->report.cost_nanoseconds = nanoseconds() - last_started_at;
  ring->report.busy = 0;
  ring->report.parked = RING_MAGIC + (uint32_t)status;
  // Job control may wake it when no run has been asked of it.
  do {
    SYS(kill, own_pid, SIGSTOP);
  } while (ring->order.wants & WANT_FORK);
  if (ring->order.wants & WANT_RECHECK) prelude_check_files();
  batch_begin();
}

static bool needs_rfuzz(int status) {
  return WIFSIGNALED(status) || ring->order.is_crash_code[WEXITSTATUS(status)] ||
         ring->report.unrun;
}

// Each run of a confined target must find its folders as the first did.
static void remove_outputs(void) {
  for (const char *path = ring->outputs; *path; path++) {
    SYS(unlinkat, AT_FDCWD, path, 0);
    while (*path) path++;
  }
}

void rewind_finish_run(int status) {
  rewind_phase = PHASE_BETWEEN;
  attributes_stop_timers();
  batch_end();
  ring->report.busy = RING_MAGIC;
  long obstacle = undo_run();
  if (obstacle) {
    report_cause(obstacle);
    really_exit(status);
  }
  if (has_effects) remove_outputs();
  bool parks = needs_rfuzz(status) || !batch_advance(status);
  if (parks) {
    park(status);
  } else if (ring->order.channel == CHANNEL_MEMORY) {
    batch_write_memory();
  }
  prelude_add_trace();
  start_run(parks);
}
