// A call is harmless, or is noted so that it can be undone, or ends the child. Whatever is not
// listed here ends the child.
#include "calls.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/time.h>

#include "attributes.h"
#include "descriptors.h"
#include "heap.h"
#include "input_file.h"
#include "mappings.h"
#include "rewind.h"
#include "signals.h"
#include "system.h"

#define NUMBER(n) ((int)call->arguments[n])
#define SIZE(n) ((uintptr_t)call->arguments[n])
#define POINTER(n) pointer(SIZE(n))

static bool answer(struct call *call, long result) {
  call->result = result;
  return true;
}

static bool forward(struct call *call) {
  const long *a = call->arguments;
  return answer(call, system_call(call->number, a[0], a[1], a[2], a[3], a[4], a[5]));
}

// For a call that might see the input file, by its name or through any descriptor.
static bool forward_on_files(struct call *call) {
  input_file_make_real();
  return forward(call);
}

static bool is_input(int fd) { return fd >= 0 && fd == input_file_pretended_descriptor(); }

static bool forward_on_descriptor(struct call *call) {
  if (descriptors_is_hidden(NUMBER(0))) return false;
  return is_input(NUMBER(0)) ? forward_on_files(call) : forward(call);
}

static void track(const struct call *call, long fd) {
  if (!descriptors_opened(fd)) rewind_give_up(call->number);
}

static bool forward_opening(struct call *call) {
  forward_on_files(call);
  if (!failed(call->result)) track(call, call->result);
  return true;
}

static bool forward_opening_pair(struct call *call, const int *pair) {
  forward_on_files(call);
  for (int n = 0; n < 2 && !failed(call->result); n++) track(call, pair[n]);
  return true;
}

// These files can alter the process, or show the library's descriptors.
static bool is_introspection(const char *path, long flags) {
  bool is_own = after_prefix(path, "/proc/") || after_prefix(path, "/dev/fd");
  return is_own && ((flags & O_ACCMODE) != O_RDONLY || descriptors_any_hidden());
}

static bool serve_open(struct call *call, const char *path, long flags) {
  if (!path || is_introspection(path, flags)) return false;
  int fd = input_file_open(path, flags);
  return fd >= 0 ? answer(call, fd) : forward_opening(call);
}

static bool serve_close(struct call *call) {
  int fd = NUMBER(0);
  if (descriptors_close_pipe(fd) || (is_input(fd) && input_file_close())) return answer(call, 0);
  if (descriptors_is_hidden(fd) || !descriptors_preserve(fd)) return false;
  forward_on_descriptor(call);
  descriptors_closed(fd);
  return true;
}

static bool serve_dup_onto(struct call *call) {
  return !descriptors_is_hidden(NUMBER(0)) && descriptors_preserve(NUMBER(1)) &&
         !descriptors_is_hidden(NUMBER(1)) && forward_opening(call);
}

static bool serve_read(struct call *call) {
  // A bad buffer must get the kernel's error, and not a fault.
  if (!is_input(NUMBER(0)) || SIZE(1) < PAGE || SIZE(2) > INT32_MAX)
    return forward_on_descriptor(call);
  if (call->number == SYS_read) return answer(call, input_file_read(POINTER(1), SIZE(2)));
  if (SIZE(3) > INT32_MAX) return forward_on_descriptor(call);
  return answer(call, input_file_read_at(POINTER(1), SIZE(2), SIZE(3)));
}

static bool serve_seek(struct call *call) {
  long offset = is_input(NUMBER(0)) ? input_file_seek(call->arguments[1], NUMBER(2)) : -1;
  return offset >= 0 ? answer(call, offset) : forward_on_descriptor(call);
}

static bool serve_fstat(struct call *call, struct stat *status) {
  if (!is_input(NUMBER(0)) || !status) return forward_on_descriptor(call);
  input_file_stat(status);
  return answer(call, 0);
}

static bool serve_fstatat(struct call *call) {
  const char *path = POINTER(1);
  bool is_fstat = NUMBER(3) == AT_EMPTY_PATH && path && !*path;
  return is_fstat ? serve_fstat(call, POINTER(2)) : forward_on_files(call);
}

static bool serve_fcntl(struct call *call) {
  switch (NUMBER(1)) {
    case F_GETFD:
    case F_GETFL:
    case F_SETFL:
    case F_GETLK:
      return forward_on_descriptor(call);
    case F_SETFD:
      return descriptors_preserve(NUMBER(0)) && forward_on_descriptor(call);
    case F_DUPFD:
    case F_DUPFD_CLOEXEC:
      return !descriptors_any_hidden() && forward_opening(call);
    case F_SETLK:
    case F_SETLKW:
      // Closing the descriptor at the end of the run drops the lock.
      return descriptors_preserve(NUMBER(0)) && forward_on_descriptor(call);
    default:
      return false;
  }
}

static bool serve_ioctl(struct call *call) {
  bool only_asks = NUMBER(1) == TCGETS || NUMBER(1) == TIOCGWINSZ || NUMBER(1) == FIONREAD;
  return only_asks && forward_on_descriptor(call);
}

// The snapshot counts against the memory limit, so only a child without it may run out.
static bool forward_allocating(struct call *call) {
  return mappings_have_room() && forward(call) && call->result != -ENOMEM;
}

static bool serve_mmap(struct call *call) {
  int flags = NUMBER(3);
  if ((flags & (MAP_GROWSDOWN | MAP_HUGETLB)) ||
      ((flags & MAP_FIXED) && !mappings_own(SIZE(0), SIZE(1))))
    return false;
  if (!(flags & MAP_ANONYMOUS)) input_file_make_real();
  if (!forward_allocating(call)) return false;
  if (!failed(call->result)) mappings_add((uintptr_t)call->result, SIZE(1));
  return true;
}

static bool serve_munmap(struct call *call) {
  if (!mappings_own(SIZE(0), SIZE(1))) return false;
  forward(call);
  if (!failed(call->result)) mappings_remove(SIZE(0), SIZE(1));
  return true;
}

static bool serve_mremap(struct call *call) {
  if ((NUMBER(3) & ~MREMAP_MAYMOVE) || !mappings_own(SIZE(0), SIZE(1)) || !forward_allocating(call))
    return false;
  if (failed(call->result)) return true;
  mappings_remove(SIZE(0), SIZE(1));
  mappings_add((uintptr_t)call->result, SIZE(2));
  return true;
}

static bool serve_brk(struct call *call) {
  uintptr_t moved = heap_move_break(SIZE(0));
  return moved && answer(call, (long)moved);
}

static bool serve_clock(struct call *call) {
  if (NUMBER(0) < 0) return false;
  forward(call);
  bool is_cpu = NUMBER(0) == CLOCK_PROCESS_CPUTIME_ID || NUMBER(0) == CLOCK_THREAD_CPUTIME_ID;
  if (is_cpu && !failed(call->result)) attributes_correct_cpu_time(POINTER(1));
  return true;
}

// glibc's malloc asks for eight bytes as it starts, which is in every run.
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

static bool serve_process_state(struct call *call) {
  switch (call->number) {
    case SYS_rt_sigaction:
      return SIZE(3) == sizeof(uint64_t) && signals_set_action(NUMBER(0), POINTER(1), POINTER(2)) &&
             answer(call, 0);
    case SYS_rt_sigprocmask:
      return NUMBER(0) >= 0 && signals_allow_mask(NUMBER(0), POINTER(1)) && forward(call);
    case SYS_sigaltstack:
      if (SIZE(0)) signals_note_stack();
      return forward(call);
    case SYS_alarm:
    case SYS_setitimer:
      attributes_note_timer(call->number == SYS_alarm ? ITIMER_REAL : NUMBER(0));
      return forward(call);
    case SYS_umask:
      forward(call);
      attributes_note_umask(call->result);
      return true;
    case SYS_chdir:
    case SYS_fchdir:
      return descriptors_preserve_directory() && forward_on_files(call);
    case SYS_prlimit64:
      return !SIZE(2) && forward(call);
    case SYS_prctl:
      return (NUMBER(0) == PR_GET_NAME || NUMBER(0) == PR_CAPBSET_READ) && forward(call);
    default:
      return false;
  }
}

// Older kernel headers lack its name.
enum { FACCESSAT2 = 439 };

enum kind { UNLISTED, HARMLESS, ON_DESCRIPTOR, ON_FILES, OPENS };

// What a run does to files outlasts it, as it outlasts a fork.
// clang-format off
static const uint8_t KINDS[] = {
  [SYS_clock_getres] = HARMLESS, [SYS_clock_nanosleep] = HARMLESS, [SYS_futex] = HARMLESS,
  [SYS_getcpu] = HARMLESS, [SYS_getcwd] = HARMLESS, [SYS_getegid] = HARMLESS,
  [SYS_geteuid] = HARMLESS, [SYS_getgid] = HARMLESS, [SYS_getgroups] = HARMLESS,
  [SYS_getitimer] = HARMLESS, [SYS_getpgid] = HARMLESS, [SYS_getpgrp] = HARMLESS,
  [SYS_getpid] = HARMLESS, [SYS_getppid] = HARMLESS, [SYS_getpriority] = HARMLESS,
  [SYS_getresgid] = HARMLESS, [SYS_getresuid] = HARMLESS, [SYS_getrlimit] = HARMLESS,
  [SYS_getsid] = HARMLESS, [SYS_gettid] = HARMLESS, [SYS_gettimeofday] = HARMLESS,
  [SYS_getuid] = HARMLESS, [SYS_nanosleep] = HARMLESS, [SYS_pause] = HARMLESS,
  [SYS_rt_sigpending] = HARMLESS, [SYS_sched_getaffinity] = HARMLESS, [SYS_sched_yield] = HARMLESS,
  [SYS_sysinfo] = HARMLESS, [SYS_time] = HARMLESS, [SYS_uname] = HARMLESS, [SYS_wait4] = HARMLESS,

  [SYS_connect] = ON_DESCRIPTOR, [SYS_fadvise64] = ON_DESCRIPTOR, [SYS_fallocate] = ON_DESCRIPTOR,
  [SYS_fchmod] = ON_DESCRIPTOR, [SYS_fchown] = ON_DESCRIPTOR, [SYS_fdatasync] = ON_DESCRIPTOR,
  [SYS_flock] = ON_DESCRIPTOR, [SYS_fstatfs] = ON_DESCRIPTOR, [SYS_fsync] = ON_DESCRIPTOR,
  [SYS_ftruncate] = ON_DESCRIPTOR, [SYS_getdents64] = ON_DESCRIPTOR, [SYS_preadv] = ON_DESCRIPTOR,
  [SYS_pwrite64] = ON_DESCRIPTOR, [SYS_pwritev] = ON_DESCRIPTOR, [SYS_readv] = ON_DESCRIPTOR,
  [SYS_recvfrom] = ON_DESCRIPTOR, [SYS_sendto] = ON_DESCRIPTOR, [SYS_shutdown] = ON_DESCRIPTOR,
  [SYS_write] = ON_DESCRIPTOR, [SYS_writev] = ON_DESCRIPTOR,

  [SYS_access] = ON_FILES, [SYS_chmod] = ON_FILES, [SYS_chown] = ON_FILES,
  [SYS_copy_file_range] = ON_FILES, [SYS_faccessat] = ON_FILES, [FACCESSAT2] = ON_FILES,
  [SYS_fchmodat] = ON_FILES, [SYS_fchownat] = ON_FILES, [SYS_getxattr] = ON_FILES,
  [SYS_lgetxattr] = ON_FILES, [SYS_link] = ON_FILES, [SYS_linkat] = ON_FILES,
  [SYS_lstat] = ON_FILES, [SYS_mkdir] = ON_FILES, [SYS_mkdirat] = ON_FILES, [SYS_poll] = ON_FILES,
  [SYS_readlink] = ON_FILES, [SYS_readlinkat] = ON_FILES, [SYS_rename] = ON_FILES,
  [SYS_renameat] = ON_FILES, [SYS_renameat2] = ON_FILES, [SYS_rmdir] = ON_FILES,
  [SYS_select] = ON_FILES, [SYS_sendfile] = ON_FILES, [SYS_stat] = ON_FILES,
  [SYS_statfs] = ON_FILES, [SYS_statx] = ON_FILES, [SYS_symlink] = ON_FILES,
  [SYS_symlinkat] = ON_FILES, [SYS_truncate] = ON_FILES, [SYS_unlink] = ON_FILES,
  [SYS_unlinkat] = ON_FILES, [SYS_utime] = ON_FILES, [SYS_utimensat] = ON_FILES,
  [SYS_utimes] = ON_FILES,

  [SYS_eventfd2] = OPENS, [SYS_memfd_create] = OPENS, [SYS_socket] = OPENS,
};
// clang-format on

static bool serve_by_kind(struct call *call) {
  switch ((size_t)call->number < COUNT_OF(KINDS) ? KINDS[call->number] : UNLISTED) {
    case HARMLESS:
      return forward(call);
    case ON_DESCRIPTOR:
      return forward_on_descriptor(call);
    case ON_FILES:
      return forward_on_files(call);
    case OPENS:
      return forward_opening(call);
    default:
      return serve_process_state(call);
  }
}

static bool serve(struct call *call) {
  switch (call->number) {
    case SYS_exit:
    case SYS_exit_group:
      rewind_exit(NUMBER(0));
    case SYS_open:
      return serve_open(call, POINTER(0), call->arguments[1]);
    case SYS_openat:
      return serve_open(call, POINTER(1), call->arguments[2]);
    case SYS_creat:
      return serve_open(call, POINTER(0), O_WRONLY);
    case SYS_close:
      return serve_close(call);
    case SYS_dup:
      return !descriptors_is_hidden(NUMBER(0)) && forward_opening(call);
    case SYS_dup2:
    case SYS_dup3:
      return serve_dup_onto(call);
    case SYS_pipe:
    case SYS_pipe2:
      return forward_opening_pair(call, POINTER(0));
    case SYS_socketpair:
      return forward_opening_pair(call, POINTER(3));
    case SYS_read:
    case SYS_pread64:
      return serve_read(call);
    case SYS_lseek:
      return serve_seek(call);
    case SYS_fstat:
      return serve_fstat(call, POINTER(1));
    case SYS_newfstatat:
      return serve_fstatat(call);
    case SYS_fcntl:
      return serve_fcntl(call);
    case SYS_ioctl:
      return serve_ioctl(call);
    case SYS_brk:
      return serve_brk(call);
    case SYS_mmap:
      return serve_mmap(call);
    case SYS_munmap:
      return serve_munmap(call);
    case SYS_mremap:
      return serve_mremap(call);
    case SYS_madvise:
    case SYS_mprotect:
    case SYS_msync:
      return mappings_own(SIZE(0), SIZE(1)) && forward(call);
    case SYS_clock_gettime:
      return serve_clock(call);
    case SYS_getrandom:
      return serve_random(call);
    default:
      return serve_by_kind(call);
  }
}

bool calls_serve(struct call *call) {
  if (rewind_is_active && serve(call)) return true;
  rewind_give_up(call->number);
  return false;
}
