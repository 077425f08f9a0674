#include "input_calls.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "batch.h"
#include "call_kinds.h"
#include "input_file.h"
#include "ring.h"

// libc defines O_LARGEFILE as zero here.
enum { LARGE_FILE = 0100000, STATUS_FLAGS = O_NONBLOCK | O_NOFOLLOW };
enum { HARMLESS_FLAGS = O_CLOEXEC | O_NOCTTY | LARGE_FILE | STATUS_FLAGS };

static size_t read_at(void *buffer, size_t length, size_t offset) {
  struct input input = batch_input();
  if (offset >= input.length) return 0;
  length = lesser(length, input.length - offset);
  copy_bytes(buffer, input.bytes + offset, length);
  return length;
}

static bool serve_read(struct call *call, struct opening *opening) {
  size_t offset = call->number == SYS_read ? opening->position : SIZE(3);
  if (SIZE(1) >= 1UL << 47 || SIZE(2) > INT32_MAX || offset > UINT32_MAX) return false;
  size_t got = read_at(POINTER(1), SIZE(2), offset);
  if (call->number == SYS_read) opening->position += got;
  return answer(call, (long)got);
}

static bool serve_seek(struct call *call, struct opening *opening) {
  int whence = NUMBER(2);
  if (whence != SEEK_SET && whence != SEEK_CUR && whence != SEEK_END) return false;
  size_t base = whence == SEEK_SET   ? 0
                : whence == SEEK_CUR ? opening->position
                                     : batch_input().length;
  long wanted = (long)(base + SIZE(1));
  if (wanted < 0) return answer(call, -EINVAL);
  // How far a file may reach depends on its file system.
  if (wanted > UINT32_MAX) return false;
  opening->position = (size_t)wanted;
  return answer(call, wanted);
}

static bool serve_fcntl(struct call *call, struct opening *opening) {
  if (ring->order.channel != CHANNEL_FILE) return NUMBER(1) == F_GETFL && forward(call);
  switch (NUMBER(1)) {
    case F_GETFD:
      return answer(call, opening->flags & O_CLOEXEC ? FD_CLOEXEC : 0);
    case F_SETFD:
      opening->flags = (opening->flags & ~O_CLOEXEC) | (NUMBER(2) & FD_CLOEXEC ? O_CLOEXEC : 0);
      return answer(call, 0);
    case F_GETFL:
      return answer(call, LARGE_FILE | (opening->flags & STATUS_FLAGS));
    case F_SETFL:
      if (NUMBER(2) & ~HARMLESS_FLAGS) return false;
      opening->flags = (opening->flags & ~O_NONBLOCK) | (NUMBER(2) & O_NONBLOCK);
      return answer(call, 0);
    default:
      return false;
  }
}

static bool give_status(struct call *call, struct stat *status) {
  input_file_stat(status);
  return answer(call, 0);
}

static bool serve_on_opening(struct call *call, struct opening *opening) {
  struct stat *status = call_fstat_result(call);
  if (status) return give_status(call, status);
  switch (call->number) {
    case SYS_read:
    case SYS_pread64:
      return serve_read(call, opening);
    case SYS_lseek:
      return serve_seek(call, opening);
    case SYS_fcntl:
      return serve_fcntl(call, opening);
    case SYS_ioctl:
      return call_asks_terminal(call) && answer(call, -ENOTTY);
    case SYS_fadvise64:
      return call->arguments[2] >= 0 && SIZE(3) <= POSIX_FADV_NOREUSE && answer(call, 0);
    case SYS_close:
      if (ring->order.channel != CHANNEL_FILE) return false;
      input_file_close(opening);
      return answer(call, 0);
    default:
      return false;
  }
}

static bool serve_open(struct call *call, int flags) {
  const struct opening *opening = flags & ~HARMLESS_FLAGS ? NULL : input_file_open(flags);
  return opening && answer(call, opening->fd);
}

static bool serve_on_path(struct call *call, int place) {
  switch (call->number) {
    case SYS_open:
    case SYS_openat:
      return serve_open(call, NUMBER(place + 1));
    case SYS_stat:
    case SYS_lstat:
      return give_status(call, POINTER(1));
    case SYS_newfstatat:
      return !(NUMBER(3) & ~AT_SYMLINK_NOFOLLOW) && give_status(call, POINTER(2));
    case SYS_access:
    case SYS_faccessat:
    case SYS_readlink:
    case SYS_readlinkat:
      // The answer does not depend on what the file holds.
      return forward(call);
    default:
      return false;
  }
}

bool input_calls_serve(struct call *call) {
  if (input_file_is_real()) return false;
  struct opening *opening = input_file_opening(NUMBER(0));
  if (opening && serve_on_opening(call, opening)) return true;
  if (ring->order.channel != CHANNEL_FILE || !call_paths(call)) return false;
  int place = call_first_path(call);
  return SIZE(place) && same_text(POINTER(place), ring->input_path) && serve_on_path(call, place);
}

static void correct_stat(struct stat *status) {
  const struct timespec *shown = input_file_shown_time(status->st_ino, status->st_ctim);
  if (shown) status->st_atim = status->st_mtim = status->st_ctim = *shown;
}

static void correct_statx(struct statx *status) {
  struct timespec changed = {status->stx_ctime.tv_sec, status->stx_ctime.tv_nsec};
  const struct timespec *shown = input_file_shown_time(status->stx_ino, changed);
  if (!shown) return;
  struct statx_timestamp time = {.tv_sec = shown->tv_sec, .tv_nsec = (uint32_t)shown->tv_nsec};
  status->stx_atime = status->stx_mtime = status->stx_ctime = time;
}

void input_calls_correct_status(struct call *call) {
  if (call->result) return;
  if (call->number == SYS_stat || call->number == SYS_lstat || call->number == SYS_fstat)
    correct_stat(POINTER(1));
  if (call->number == SYS_newfstatat) correct_stat(POINTER(2));
  if (call->number == SYS_statx) correct_statx(POINTER(4));
}
