#include "file_calls.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/ioctl.h>

#include "call_kinds.h"
#include "calls.h"
#include "descriptors.h"
#include "input_calls.h"
#include "input_file.h"
#include "prelude.h"
#include "rewind.h"

// Fails if the descriptor is the library's.
static bool use(int fd) {
  if (descriptors_is_hidden(fd)) return false;
  // Other processes share its offset, and may be at its other end.
  if (descriptors_note_use(fd)) rewind_note_effect();
  return true;
}

// What a run puts into a pipe of the prelude's would be there for the next, and a copy of one end
// would hide that the run has closed it.
static bool may_disturb(int fd) { return !prelude_holds_pipe(fd) || prelude_check_descriptor(fd); }

static bool forward_on(struct call *call, int fd) {
  bool is_passive = descriptors_is_unrelated(fd) && !prelude_holds_pipe(fd);
  return use(fd) && (is_passive ? forward(call) : calls_forward_outside(call));
}

static bool forward_writing(struct call *call, int fd) {
  if (!may_disturb(fd) || !use(fd)) return false;
  input_file_make_real();
  if (!descriptors_is_null(fd)) rewind_note_effect();
  return calls_forward_outside(call);
}

static bool open_outside(struct call *call) {
  if (!descriptors_have_room()) return false;
  descriptors_expect(true);
  calls_forward_outside(call);
  descriptors_expect(false);
  return true;
}

static bool forward_opening(struct call *call) {
  if (!open_outside(call)) return false;
  if (!failed(call->result)) descriptors_opened(call->result);
  return true;
}

// The prelude's own descriptors are only recognised by their numbers.
static bool forward_copying(struct call *call) {
  return prelude_check_descriptor(NUMBER(0)) && use(NUMBER(0)) && forward_opening(call);
}

static bool forward_opening_pair(struct call *call, const int *pair) {
  if (!open_outside(call)) return false;
  for (int n = 0; n < 2 && !failed(call->result); n++) descriptors_opened(pair[n]);
  return true;
}

static void note_change(const struct call *call) {
  input_file_make_real();
  rewind_note_effect();
  for (unsigned paths = call_paths(call); paths; paths &= paths - 1)
    prelude_check_path(POINTER(__builtin_ctz(paths)));
}

// These files can alter the process, or show the library's descriptors.
static bool is_introspection(const char *path, long flags) {
  bool is_own = after_prefix(path, "/proc/") || after_prefix(path, "/dev/fd");
  return is_own && ((flags & O_ACCMODE) != O_RDONLY || descriptors_any_hidden());
}

// Programs search for catalogues and settings. None of that needs a real input.
static bool is_unrelated(const struct call *call, bool opens) {
  int place = call_first_path(call);
  const char *path = POINTER(place);
  if (input_file_is_real() || !path || !*path || (place && NUMBER(0) != AT_FDCWD)) return false;
  if (after_prefix(path, "/proc/") || after_prefix(path, "/dev/fd") ||
      after_prefix(path, "/dev/std"))
    return false;
  struct stat status = {0};
  long result = SYS(stat, path, &status);
  return result ? result == -ENOENT
                : !input_file_is(&status) && (!opens || call_opens_passively(&status));
}

static bool serve_open(struct call *call) {
  int place = call_first_path(call);
  long flags = call->number == SYS_creat ? O_WRONLY : call->arguments[place + 1];
  if (!SIZE(place) || is_introspection(POINTER(place), flags)) return false;
  if (call_opens_for_change(flags)) {
    note_change(call);
  } else if (descriptors_lowest_free() >= 0 && is_unrelated(call, true)) {
    forward(call);
    return failed(call->result) ||
           answer(call, descriptors_opened_unrelated(call->result, (int)flags));
  }
  return forward_opening(call);
}

static bool serve_look(struct call *call) {
  if (call_fstat_result(call) && descriptors_is_unrelated(NUMBER(0))) return forward(call);
  if (is_unrelated(call, false)) return forward(call);
  if (call_first_path(call) && descriptors_is_hidden(NUMBER(0))) return false;
  calls_forward_outside(call);
  input_calls_correct_status(call);
  return true;
}

static bool serve_close(struct call *call) {
  int fd = NUMBER(0);
  if (descriptors_close_pipe(fd)) return answer(call, 0);
  if (descriptors_is_hidden(fd) || !may_disturb(fd)) return false;
  if (!descriptors_is_unrelated(fd)) input_file_make_real();
  if (!descriptors_preserve(fd)) return false;
  descriptors_closed(fd);
  return forward(call);
}

static bool serve_dup_onto(struct call *call) {
  input_file_make_real();
  return may_disturb(NUMBER(1)) && descriptors_can_track(NUMBER(1)) &&
         descriptors_preserve(NUMBER(1)) && !descriptors_is_hidden(NUMBER(1)) &&
         forward_copying(call);
}

static bool serve_fcntl(struct call *call) {
  int fd = NUMBER(0);
  switch (NUMBER(1)) {
    case F_GETFD:
    case F_GETFL:
      return !descriptors_is_hidden(fd) &&
             (descriptors_is_unrelated(fd) ? forward(call) : calls_forward_outside(call));
    case F_GETLK:
    case F_OFD_GETLK:
    case F_GETPIPE_SZ:
      return forward_on(call, fd);
    case F_SETFL:
    case F_SETPIPE_SZ:
    case F_OFD_SETLK:
    case F_OFD_SETLKW:
      return prelude_check_descriptor(fd) && forward_on(call, fd);
    case F_DUPFD:
    case F_DUPFD_CLOEXEC:
      return !descriptors_any_hidden() && descriptors_can_track(NUMBER(2)) && forward_copying(call);
    case F_SETFD:
    case F_SETLK:
    case F_SETLKW:
      // Closing the descriptor at the end of the run drops the lock.
      return may_disturb(fd) && descriptors_preserve(fd) && forward_on(call, fd);
    default:
      return false;
  }
}

static bool serve_other(struct call *call) {
  switch (call->number) {
    case SYS_close:
      return serve_close(call);
    case SYS_dup:
      return forward_copying(call);
    case SYS_dup2:
    case SYS_dup3:
      return serve_dup_onto(call);
    case SYS_pipe:
    case SYS_pipe2:
      return forward_opening_pair(call, POINTER(0));
    case SYS_socketpair:
      return forward_opening_pair(call, POINTER(3));
    case SYS_fcntl:
      return serve_fcntl(call);
    case SYS_flock:
    case SYS_epoll_ctl:
      return prelude_check_descriptor(NUMBER(0)) && forward_on(call, NUMBER(0));
    case SYS_ioctl:
      return (call_asks_terminal(call) || NUMBER(1) == FIONREAD) && forward_on(call, NUMBER(0));
    case SYS_sendfile:
      return use(NUMBER(1)) && forward_writing(call, NUMBER(0));
    case SYS_copy_file_range:
    case SYS_splice:
      return use(NUMBER(0)) && forward_writing(call, NUMBER(2));
    case SYS_chdir:
    case SYS_fchdir:
      input_file_make_real();
      return descriptors_preserve_directory() && calls_forward_outside(call);
    default:
      return false;
  }
}

bool file_calls_serve(struct call *call) {
  switch (call_kind(call)) {
    case KIND_READS:
      if (!forward_on(call, NUMBER(0))) return false;
      input_calls_correct_status(call);
      return true;
    case KIND_WRITES:
      return forward_writing(call, NUMBER(0));
    case KIND_LOOKS:
      return serve_look(call);
    case KIND_CHANGES:
      note_change(call);
      return calls_forward_outside(call);
    case KIND_OPENS:
      return serve_open(call);
    case KIND_CREATES:
      return forward_opening(call);
    default:
      return serve_other(call);
  }
}
