#include "call_kinds.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>

// Older kernel headers lack its name.
enum { SYS_FACCESSAT2 = 439 };
// TCGETS2, whose definition needs a structure that libc's headers lack.
#define GET_TERMINAL_2 0x802c542aU

enum { FIRST = 1, SECOND = 2, THIRD = 4, FOURTH = 8 };

#define ENTRY(kind, name, paths) [SYS_##name] = {KIND_##kind, paths}
#define HARMLESS(name) ENTRY(HARMLESS, name, 0)
#define MEMORY(name) ENTRY(MEMORY, name, 0)
#define SIGNAL_STATE(name) ENTRY(SIGNAL_STATE, name, 0)
#define PROCESS(name) ENTRY(PROCESS, name, 0)
#define THREAD(name) ENTRY(THREAD, name, 0)
#define WAITS(name) ENTRY(WAITS, name, 0)
#define READS(name) ENTRY(READS, name, 0)
#define WRITES(name) ENTRY(WRITES, name, 0)
#define LOOKS(name, paths) ENTRY(LOOKS, name, paths)
#define CHANGES(name, paths) ENTRY(CHANGES, name, paths)
#define OPENS(name, paths) ENTRY(OPENS, name, paths)
#define CREATES(name) ENTRY(CREATES, name, 0)

// clang-format off
static const struct { uint8_t kind, paths; } CALLS[] = {
  HARMLESS(clock_getres), HARMLESS(get_mempolicy), HARMLESS(getcpu), HARMLESS(getcwd),
  HARMLESS(getegid), HARMLESS(geteuid), HARMLESS(getgid), HARMLESS(getgroups), HARMLESS(getitimer),
  HARMLESS(getpgid), HARMLESS(getpgrp), HARMLESS(getpid), HARMLESS(getppid), HARMLESS(getpriority),
  HARMLESS(getresgid), HARMLESS(getresuid), HARMLESS(getrlimit), HARMLESS(getsid), HARMLESS(gettid),
  HARMLESS(getuid), HARMLESS(capget), HARMLESS(rt_sigpending), HARMLESS(sched_get_priority_max),
  HARMLESS(sched_get_priority_min), HARMLESS(sched_getaffinity), HARMLESS(sched_getparam),
  HARMLESS(sched_getscheduler), HARMLESS(sysinfo), HARMLESS(uname), HARMLESS(wait4),

  MEMORY(brk), MEMORY(madvise), MEMORY(mmap), MEMORY(mprotect), MEMORY(mremap), MEMORY(msync),
  MEMORY(munmap),

  SIGNAL_STATE(rt_sigaction), SIGNAL_STATE(rt_sigprocmask), SIGNAL_STATE(sigaltstack),

  PROCESS(alarm), PROCESS(clock_gettime), PROCESS(exit_group), PROCESS(getrandom),
  PROCESS(getrusage), PROCESS(gettimeofday), PROCESS(kill), PROCESS(prctl), PROCESS(prlimit64),
  PROCESS(setitimer), PROCESS(setrlimit), PROCESS(tgkill), PROCESS(time), PROCESS(times),
  PROCESS(tkill), PROCESS(umask), PROCESS(setgid), PROCESS(setregid), PROCESS(setresgid),
  PROCESS(setresuid), PROCESS(setreuid), PROCESS(setuid),

  THREAD(clone), THREAD(clone3), THREAD(exit), THREAD(rseq), THREAD(set_robust_list),

  WAITS(clock_nanosleep), WAITS(futex), WAITS(nanosleep), WAITS(pause), WAITS(poll), WAITS(ppoll),
  WAITS(pselect6), WAITS(rt_sigtimedwait), WAITS(sched_yield), WAITS(select),

  READS(epoll_pwait), READS(epoll_wait), READS(fadvise64), READS(fgetxattr), READS(flistxattr),
  READS(fstat), READS(fstatfs), READS(getdents64), READS(getpeername), READS(getsockname),
  READS(getsockopt), READS(lseek), READS(pread64), READS(preadv), READS(read), READS(readahead),
  READS(readv), READS(recvfrom),

  WRITES(connect), WRITES(fallocate), WRITES(fchmod), WRITES(fchown), WRITES(fdatasync),
  WRITES(fremovexattr), WRITES(fsetxattr), WRITES(fsync), WRITES(ftruncate), WRITES(pwrite64),
  WRITES(pwritev), WRITES(sendto), WRITES(setsockopt), WRITES(shutdown), WRITES(write),
  WRITES(writev),

  LOOKS(access, FIRST), LOOKS(faccessat, SECOND), LOOKS(FACCESSAT2, SECOND), LOOKS(getxattr, FIRST),
  LOOKS(lgetxattr, FIRST), LOOKS(listxattr, FIRST), LOOKS(llistxattr, FIRST), LOOKS(lstat, FIRST),
  LOOKS(newfstatat, SECOND), LOOKS(readlink, FIRST), LOOKS(readlinkat, SECOND), LOOKS(stat, FIRST),
  LOOKS(statfs, FIRST), LOOKS(statx, SECOND),

  CHANGES(chmod, FIRST), CHANGES(chown, FIRST), CHANGES(fchmodat, SECOND), CHANGES(fchownat, SECOND),
  CHANGES(lchown, FIRST), CHANGES(link, FIRST | SECOND), CHANGES(linkat, SECOND | FOURTH),
  CHANGES(lsetxattr, FIRST), CHANGES(mkdir, FIRST), CHANGES(mkdirat, SECOND), CHANGES(mknod, FIRST),
  CHANGES(mknodat, SECOND), CHANGES(rename, FIRST | SECOND), CHANGES(renameat, SECOND | FOURTH),
  CHANGES(renameat2, SECOND | FOURTH), CHANGES(rmdir, FIRST), CHANGES(setxattr, FIRST),
  CHANGES(symlink, SECOND), CHANGES(symlinkat, THIRD), CHANGES(truncate, FIRST),
  CHANGES(unlink, FIRST), CHANGES(unlinkat, SECOND), CHANGES(utime, FIRST),
  CHANGES(utimensat, SECOND), CHANGES(utimes, FIRST),

  OPENS(creat, FIRST), OPENS(open, FIRST), OPENS(openat, SECOND),

  CREATES(epoll_create), CREATES(epoll_create1), CREATES(eventfd2), CREATES(memfd_create),
  CREATES(socket),

  ENTRY(OTHER, chdir, FIRST),
};
// clang-format on

static bool is_listed(const struct call *call) { return (size_t)call->number < COUNT_OF(CALLS); }

enum call_kind call_kind(const struct call *call) {
  return is_listed(call) ? CALLS[call->number].kind : KIND_OTHER;
}

unsigned call_paths(const struct call *call) {
  return is_listed(call) ? CALLS[call->number].paths : 0;
}

struct stat *call_fstat_result(const struct call *call) {
  if (call->number == SYS_fstat) return POINTER(1);
  const char *path = POINTER(1);
  return call->number == SYS_newfstatat && NUMBER(3) == AT_EMPTY_PATH && path && !*path ? POINTER(2)
                                                                                        : NULL;
}

bool call_opens_for_change(long flags) { return flags & (O_ACCMODE | O_CREAT | O_TRUNC); }

bool call_opens_passively(const struct stat *status) {
  enum { MEMORY_DEVICES = 1 };
  return S_ISREG(status->st_mode) || S_ISDIR(status->st_mode) ||
         (S_ISCHR(status->st_mode) && major(status->st_rdev) == MEMORY_DEVICES);
}

bool call_asks_terminal(const struct call *call) {
  unsigned request = (unsigned)NUMBER(1);
  return request == TCGETS || request == GET_TERMINAL_2 || request == TIOCGWINSZ ||
         request == TIOCGPGRP;
}

bool call_only_wakes(const struct call *call) { return NUMBER(1) == FUTEX_WAKE_PRIVATE; }
