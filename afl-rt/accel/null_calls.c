#include "null_calls.h"

#include <errno.h>
#include <sys/uio.h>

#include "call_kinds.h"
#include "descriptors.h"

// The kernel shortens or refuses what is far beyond these.
enum { MAX_BYTES = 1 << 20, MAX_PIECES = 64 };

static bool is_ordinary(uintptr_t buffer, size_t length) {
  return length <= MAX_BYTES && buffer < 1UL << 47;
}

static bool serve_writev(struct call *call) {
  const struct iovec *pieces = POINTER(1);
  if (SIZE(2) > MAX_PIECES) return false;
  size_t total = 0;
  for (size_t n = 0; n < SIZE(2); n++) {
    if (!is_ordinary((uintptr_t)pieces[n].iov_base, pieces[n].iov_len)) return false;
    total += pieces[n].iov_len;
  }
  return answer(call, (long)total);
}

bool null_calls_serve(struct call *call) {
  if (!descriptors_is_null(NUMBER(0))) return false;
  struct stat *status = call_fstat_result(call);
  if (status) {
    copy_bytes(status, descriptors_null_status(), sizeof *status);
    return answer(call, 0);
  }
  switch (call->number) {
    case SYS_write:
      return is_ordinary(SIZE(1), SIZE(2)) && answer(call, call->arguments[2]);
    case SYS_writev:
      return serve_writev(call);
    case SYS_read:
      return is_ordinary(SIZE(1), SIZE(2)) && answer(call, 0);
    case SYS_lseek:
      return SIZE(2) <= 2 && answer(call, 0);
    case SYS_ioctl:
      return call_asks_terminal(call) && answer(call, -ENOTTY);
    default:
      return false;
  }
}
