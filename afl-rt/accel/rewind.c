#include "rewind.h"

#include <signal.h>
#include <sys/prctl.h>

#include "attributes.h"
#include "batch.h"
#include "descriptors.h"
#include "heap.h"
#include "input_file.h"
#include "layout.h"
#include "mappings.h"
#include "pages.h"
#include "ring.h"
#include "shortcuts.h"
#include "signals.h"
#include "system.h"
#include "trap.h"

volatile bool rewind_is_active, rewind_is_in_run;

static long own_pid;
static bool had_no_huge_pages;

// The target's stack is among the memory that is saved and restored, so both happen on this one.
HIDDEN __attribute__((used, aligned(16))) uint8_t rewind_stack[0x8000];
HIDDEN __attribute__((used)) void *rewind_saved_stack;
HIDDEN void rewind_take_snapshot(void);
HIDDEN void rewind_finish_run(int code);

// The registers that a call preserves are pushed before the snapshot, and so are part of it.
__asm__(
    ".pushsection .text\n"
    ".globl rewind_from_here, rewind_exit\n"
    ".hidden rewind_from_here, rewind_exit\n"
    "rewind_from_here:\n"
    "  .irp name, rbx, rbp, r12, r13, r14, r15, rax\n"
    "  push %\\name\n"
    "  .endr\n"
    "  stmxcsr (%rsp)\n"
    "  fnstcw 4(%rsp)\n"
    "  mov %rsp, rewind_saved_stack(%rip)\n"
    "  lea rewind_stack+0x8000(%rip), %rsp\n"
    "  call rewind_take_snapshot\n"
    "  jmp 1f\n"
    "rewind_exit:\n"
    "  lea rewind_stack+0x8000(%rip), %rsp\n"
    "  call rewind_finish_run\n"
    "1:mov rewind_saved_stack(%rip), %rsp\n"
    "  fninit\n"
    "  fldcw 4(%rsp)\n"
    "  ldmxcsr (%rsp)\n"
    "  .irp name, rax, r15, r14, r13, r12, rbp, rbx\n"
    "  pop %\\name\n"
    "  .endr\n"
    "  ret\n"
    ".popsection\n");

static enum refusal save_everything(void) {
  if (!trap_is_supported()) return REFUSAL_KERNEL;
  if (!layout_read()) return REFUSAL_PROC;
  if (!attributes_save() || !signals_save() || !input_file_save() || !descriptors_save())
    return REFUSAL_STATE;
  heap_save();
  return pages_save();
}

static void start_run(void) {
  input_file_begin_run();
  attributes_begin_run();
  ring->report.busy = 0;
  rewind_is_in_run = true;
}

void rewind_take_snapshot(void) {
  ring->report.busy = RING_MAGIC;
  enum refusal refusal = save_everything();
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
  rewind_is_active = true;
  descriptors_take_over();
  signals_take_over();
  trap_enable();
  batch_begin();
  start_run();
}

static void hand_back(long cause) {
  rewind_is_active = false;
  ring->report.ended_by = RING_MAGIC + (uint32_t)cause;
  trap_disable();
  input_file_make_real();
  descriptors_hand_back();
  heap_hand_back();
  pages_discard();
  if (!had_no_huge_pages) SYS(prctl, PR_SET_THP_DISABLE, 0);
  signals_hand_back();
}

void rewind_give_up(long cause) {
  if (!rewind_is_active) return;
  // Halfway through, the library's handler would send a signal back to itself for ever.
  uint64_t mask = signals_hold();
  // One that came just before the hold has done the work already.
  if (rewind_is_active) hand_back(cause);
  signals_release(mask);
}

static _Noreturn void really_exit(int code, long cause) {
  if (rewind_is_active) ring->report.ended_by = RING_MAGIC + (uint32_t)cause;
  ring->report.busy = 0;
  for (;;) SYS(exit_group, code);
}

static void undo_run(int code) {
  if (!signals_restore()) really_exit(code, ENDED_BY_SIGNAL);
  mappings_restore();
  attributes_restore();
  if (!descriptors_restore()) really_exit(code, ENDED_BY_AGE);
  if (!pages_restore(heap_open_for_restore())) really_exit(code, ENDED_BY_MEMORY);
  if (pages_are_mostly_idle()) really_exit(code, ENDED_BY_AGE);
  heap_restore();
  shortcuts_install();
}

static void park(int code) {
  ring->report.busy = 0;
  ring->report.parked = RING_MAGIC + (uint32_t)code;
  // Job control may wake it when no run has been asked of it.
  do {
    SYS(kill, own_pid, SIGSTOP);
  } while (ring->order.wants & WANT_FORK);
  batch_begin();
}

void rewind_finish_run(int code) {
  code &= 0xff;
  // A timer that fires before this still belongs to the run.
  attributes_stop_timers();
  if (!rewind_is_active) really_exit(code, ENDED_BY_SIGNAL);
  rewind_is_in_run = false;
  batch_end();
  ring->report.busy = RING_MAGIC;
  undo_run(code);
  if (code == ring->order.crash_exit_code || !batch_advance()) {
    park(code);
  } else if (ring->order.channel == CHANNEL_MEMORY) {
    batch_write_memory();
  }
  start_run();
}
