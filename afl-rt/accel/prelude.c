#include "prelude.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "call_kinds.h"
#include "descriptors.h"
#include "input_file.h"
#include "layout.h"
#include "looks.h"
#include "null_calls.h"
#include "process_calls.h"
#include "rewind.h"
#include "ring.h"
#include "signals.h"
#include "store.h"
#include "trace.h"

enum { MAX_STEPS = 0xffff };

static uint32_t steps;
static uint64_t started_at;
static uint32_t first_clock_step = MAX_STEPS;
static bool is_outdated;

// By descriptor.
static uint32_t opening_steps[PRELUDE_DESCRIPTORS];
static uint64_t pipes;

static struct line *lines;
static size_t line_count;

static bool has_step_left(void) { return steps < lesser(ring->order.prelude_steps, MAX_STEPS); }

bool prelude_start(void) {
  started_at = nanoseconds();
  return has_step_left() && input_file_is_only_read_by_calls();
}

static bool may_look(const struct call *call, bool opens) {
  int place = call_first_path(call);
  const char *path = POINTER(place);
  long directory = place ? NUMBER(0) : AT_FDCWD;
  if (directory != AT_FDCWD && !descriptors_is_own((int)directory)) return false;
  struct stat status = {0};
  bool exists = SYS(newfstatat, directory, path, &status, 0) == 0;
  if (exists && (input_file_is(&status) || (opens && !call_opens_passively(&status)))) return false;
  return !*path || looks_note(path, steps);
}

static void note_opened(long fd, bool is_pipe) {
  descriptors_opened(fd);
  opening_steps[fd] = steps;
  pipes = (pipes & ~(1ULL << fd)) | (uint64_t)is_pipe << fd;
}

// A program may make a pipe for its signal handlers, and never use it.
static bool serve_pipe(struct call *call) {
  const int *ends = POINTER(0);
  if (!descriptors_have_room()) return false;
  forward(call);
  for (int n = 0; n < 2 && !failed(call->result); n++) note_opened(ends[n], true);
  return true;
}

static bool serve_fcntl(struct call *call) {
  bool sets = NUMBER(1) == F_SETFD || NUMBER(1) == F_SETFL;
  return (NUMBER(1) == F_GETFD || NUMBER(1) == F_GETFL ||
          (sets && descriptors_is_own(NUMBER(0)))) &&
         forward(call);
}

static bool serve_open(struct call *call) {
  long flags = call->arguments[call_first_path(call) + 1];
  if (call->number == SYS_creat || call_opens_for_change(flags) || !descriptors_have_room() ||
      !may_look(call, true))
    return false;
  forward(call);
  if (!failed(call->result)) note_opened(call->result, false);
  return true;
}

static bool serve_close(struct call *call) {
  if (descriptors_close_pipe(NUMBER(0))) return answer(call, 0);
  if (descriptors_is_inherited(NUMBER(0))) return false;
  descriptors_closed(NUMBER(0));
  return forward(call);
}

static bool is_plain_memory_call(const struct call *call) {
  switch (call->number) {
    case SYS_mmap:
      if (NUMBER(3) & (MAP_GROWSDOWN | MAP_HUGETLB | MAP_LOCKED)) return false;
      return NUMBER(3) & MAP_ANONYMOUS ? (NUMBER(3) & MAP_TYPE) == MAP_PRIVATE
                                       : descriptors_is_own(NUMBER(4));
    case SYS_madvise:
      return NUMBER(2) <= MADV_DONTNEED || (NUMBER(2) >= MADV_HUGEPAGE && NUMBER(2) <= MADV_DODUMP);
    default:
      return true;
  }
}

// Rust's runtime does this, to see which of its standard descriptors are open.
static bool polls_for_nothing(const struct call *call) {
  const struct pollfd *entries = POINTER(0);
  for (size_t n = 0; n < SIZE(1); n++)
    if (entries[n].events || entries[n].fd > 2) return false;
  return !NUMBER(2);
}

static bool limits_cpu_time(const struct call *call) {
  return call->number == SYS_setrlimit ? NUMBER(0) == RLIMIT_CPU
                                       : NUMBER(0) || (SIZE(2) && NUMBER(1) == RLIMIT_CPU);
}

static bool serve_by_kind(struct call *call) {
  switch (call_kind(call)) {
    case KIND_HARMLESS:
      return forward(call);
    case KIND_MEMORY:
      return is_plain_memory_call(call) && forward(call);
    case KIND_SIGNAL_STATE:
      return signals_serve(call);
    case KIND_PROCESS:
      return process_calls_change_nothing(call) && forward(call);
    case KIND_READS:
      return descriptors_is_own(NUMBER(0)) && forward(call);
    case KIND_LOOKS:
      return may_look(call, false) && forward(call);
    case KIND_OPENS:
      return serve_open(call);
    default:
      return false;
  }
}

static bool serve(struct call *call) {
  if (null_calls_serve(call)) return true;
  switch (call->number) {
    case SYS_close:
      return serve_close(call);
    case SYS_getdents64:
      looks_note_listing(steps);
      return descriptors_is_own(NUMBER(0)) && forward(call);
    case SYS_fcntl:
      return serve_fcntl(call);
    case SYS_pipe:
    case SYS_pipe2:
      return serve_pipe(call);
    case SYS_ioctl:
      return call_asks_terminal(call) && forward(call);
    case SYS_poll:
      return polls_for_nothing(call) && forward(call);
    case SYS_futex:
      return call_only_wakes(call) && forward(call);
    case SYS_chdir:
      return may_look(call, false) && forward(call);
    case SYS_prlimit64:
    case SYS_setrlimit:
      return !limits_cpu_time(call) && forward(call);
    case SYS_prctl:
      return (NUMBER(0) == PR_SET_NAME || process_calls_change_nothing(call)) && forward(call);
    case SYS_getrandom:
    case SYS_umask:
      return forward(call);
    default:
      return serve_by_kind(call);
  }
}

bool prelude_serve(struct call *call) {
  if (!has_step_left() || !serve(call)) return false;
  steps++;
  return true;
}

bool prelude_allow_clock(void) {
  if (first_clock_step < MAX_STEPS) return true;
  if (!has_step_left()) return false;
  first_clock_step = steps++;
  return true;
}

bool prelude_end(void) {
  ring->report.prelude_nanoseconds = nanoseconds() - started_at;
  looks_save();
  line_count = trace_gather(NULL, 0);
  lines = store_take(line_count * sizeof *lines);
  if (lines) line_count = lesser(trace_gather(lines, line_count), line_count);
  return lines;
}

void prelude_add_trace(void) { trace_scatter(lines, line_count); }

bool prelude_retreat(uint32_t wanted) {
  // Even with no steps, the target's own code has run unless the order was for none.
  if (wanted >= ring->order.prelude_steps || !input_file_is_only_read_by_calls()) return false;
  ring->report.retreat = RING_MAGIC + wanted;
  return is_outdated = true;
}

void prelude_check_clock(void) {
  if (first_clock_step < MAX_STEPS && !is_outdated && prelude_retreat(first_clock_step))
    rewind_decline(ENDED_BY_PRELUDE);
}

void prelude_check_path(const char *path) {
  if (path && !is_outdated) prelude_retreat(looks_at_name(path));
}

void prelude_check_files(void) {
  if (prelude_retreat(looks_at_changed_file())) rewind_abort(ENDED_BY_PRELUDE);
}

bool prelude_holds_pipe(int fd) { return descriptors_is_preludes(fd) && (pipes >> fd & 1); }

bool prelude_check_descriptor(int fd) {
  if (!descriptors_is_preludes(fd)) return true;
  if (!is_outdated) prelude_retreat(opening_steps[fd]);
  return false;
}

bool prelude_is_outdated(void) { return is_outdated; }
