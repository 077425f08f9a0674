#include "threads.h"

#include <linux/sched.h>
#include <signal.h>
#include <sys/prctl.h>

#include "input_file.h"
#include "lock.h"
#include "rewind.h"
#include "signals.h"

enum {
  MAX_THREADS = 256,
  // What pthread_create asks for. With fewer, the thread would have state of its own to undo.
  THREAD_FLAGS = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM |
                 CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID,
};

struct thread threads[MAX_THREADS];
volatile size_t thread_count = 1;

// The thread that is ending the run, if any is.
static struct thread *volatile ender;
static int end_status;

bool threads_have_existed(void) { return threads[0].id; }

struct thread *threads_find_self(void) {
  uintptr_t self = thread_pointer();
  struct thread *thread = threads + thread_count - 1;
  // libc gives the memory of a thread that has exited to the next one.
  while (thread > threads && (thread->pointer != self || thread->has_exited)) thread--;
  return thread;
}

static bool send(const struct thread *thread, int signal) {
  return SYS(tgkill, threads[0].id, thread->id, signal) == 0;
}

// Until then the kernel may write to its memory, and has not added its faults to the process's.
static bool is_gone(const struct thread *thread) { return !send(thread, 0); }

static struct thread *find_place(void) {
  if (thread_count < MAX_THREADS) return threads + thread_count;
  for (struct thread *thread = threads + 1; thread < threads + MAX_THREADS; thread++)
    if (thread->has_exited && is_gone(thread)) return thread;
  return NULL;
}

static bool start(struct call *call, uint64_t flags, uintptr_t new_pointer) {
  struct thread *thread = find_place();
  if (flags != THREAD_FLAGS || !call->context || !thread) return false;
  // Pretended descriptors would collide with those that another thread is opening.
  input_file_make_real();
  if (!threads_have_existed()) threads[0].id = SYS_PLAIN(getpid);
  if (!threads_exist()) threads[0].pointer = thread_pointer();
  context_copy_registers(&thread->registers, call->context);
  thread->signal_mask = threads_self()->signal_mask;
  thread->pointer = new_pointer;
  thread->raised_signal = 0;
  thread->cancel_word = threads_self()->cancel_word = NULL;
  thread->has_exited = thread->has_deferred_signal = false;
  lock_share();
  if (thread == threads + thread_count) thread_count++;
  signals_apply_mask();
  thread->id = threads_clone(call, &thread->registers);
  thread->has_exited = failed(thread->id);
  return answer(call, thread->id);
}

static _Noreturn void exit_thread(long code) {
  for (;;) SYS(exit, code);
}

static _Noreturn void serve_exit(struct thread *self, long code) {
  signals_hold();
  self->has_exited = true;
  lock_release();
  exit_thread(code);
}

static bool others_are_running(void) {
  for (size_t n = 1; n < thread_count; n++)
    if (!threads[n].has_exited) return true;
  return false;
}

bool threads_serve(struct call *call) {
  struct thread *self = threads_self();
  const struct clone_args *wishes = POINTER(0);
  switch (call->number) {
    case SYS_clone:
      return start(call, SIZE(0), SIZE(4));
    case SYS_clone3:
      return SIZE(1) >= CLONE_ARGS_SIZE_VER0 && start(call, wishes->flags, wishes->tls);
    case SYS_exit:
      if (self != threads) serve_exit(self, NUMBER(0));
      if (!others_are_running()) rewind_exit((NUMBER(0) & 0xff) << 8);
      return false;
    case SYS_prctl:
      return NUMBER(0) == PR_SET_NAME && self != threads && forward(call);
    default:
      return self != threads && forward(call);
  }
}

// No thread that is joining this one may take it for finished.
static _Noreturn void vanish(void) {
  SYS(set_tid_address, 0);
  exit_thread(0);
}

void threads_end(int status) {
  if (LIKELY(!threads_exist())) return;
  struct thread *self = threads_self();
  end_status = status;
  ender = self;
  // SIGSYS is never blocked, and breaks into any wait.
  for (struct thread *thread = threads; thread < threads + thread_count; thread++)
    if (thread != self && !thread->has_exited) send(thread, SIGSYS);
  if (self != threads) vanish();
  for (size_t n = 1; n < thread_count; n++)
    while (!is_gone(&threads[n])) SYS_PLAIN(sched_yield);
  thread_count = 1;
  ender = NULL;
  lock_unshare();
}

bool threads_stop_if_ending(void) {
  if (LIKELY(!ender) || ender == threads_self()) return ender;
  if (threads_self() != threads) vanish();
  lock_share();
  rewind_exit(end_status);
}
