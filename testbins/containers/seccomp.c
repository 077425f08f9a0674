// Runs a command under a filter that refuses what Docker's default profile does in a container with
// no added capability. With NO_PTRACE set, also what it refuses on kernels before 4.8.
#define _GNU_SOURCE
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

// clang-format off
static const unsigned REFUSED[] = {
  SYS_acct, SYS_add_key, SYS_bpf, SYS_clock_settime, SYS_delete_module, SYS_fanotify_init,
  SYS_finit_module, SYS_fsconfig, SYS_fsmount, SYS_fsopen, SYS_fspick, SYS_get_mempolicy,
  SYS_init_module, SYS_io_uring_enter, SYS_io_uring_register, SYS_io_uring_setup, SYS_kcmp,
  SYS_kexec_file_load, SYS_kexec_load, SYS_keyctl, SYS_lookup_dcookie, SYS_mbind, SYS_migrate_pages,
  SYS_mount, SYS_mount_setattr, SYS_move_mount, SYS_move_pages, SYS_nfsservctl,
  SYS_open_by_handle_at, SYS_open_tree, SYS_perf_event_open, SYS_pidfd_getfd, SYS_pivot_root,
  SYS_process_madvise, SYS_quotactl, SYS_reboot, SYS_request_key, SYS_set_mempolicy,
  SYS_setdomainname, SYS_sethostname, SYS_setns, SYS_settimeofday, SYS_swapoff, SYS_swapon,
  SYS_syslog, SYS_umount2, SYS_unshare, SYS_userfaultfd, SYS_vhangup,
};
// clang-format on
static const unsigned TRACING[] = {SYS_ptrace, SYS_process_vm_readv, SYS_process_vm_writev};
// None of them switches off address randomisation.
static const unsigned PERSONALITIES[] = {0, 0x8, 0x20000, 0x20008, 0xffffffff};
enum { NEWEST_KNOWN_CALL = 456 };

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

static struct sock_filter code[256];
static unsigned short length;

static void add(unsigned short operation, unsigned operand, unsigned char skipped_unless) {
  code[length++] = (struct sock_filter){operation, 0, skipped_unless, operand};
}

static void load(unsigned offset) { add(BPF_LD | BPF_W | BPF_ABS, offset, 0); }

static void return_if(unsigned short test, unsigned operand, unsigned verdict) {
  add(BPF_JMP | test | BPF_K, operand, 1);
  add(BPF_RET | BPF_K, verdict, 0);
}

// The next `count` instructions see the first argument of this call, and must return.
static void for_argument_of(unsigned call, unsigned char count) {
  add(BPF_JMP | BPF_JEQ | BPF_K, call, count + 1);
  load(offsetof(struct seccomp_data, args));
}

int main(int argc, char **argv) {
  const unsigned refuse = SECCOMP_RET_ERRNO | EPERM, unknown = SECCOMP_RET_ERRNO | ENOSYS;
  const unsigned namespaces = CLONE_NEWNS | CLONE_NEWCGROUP | CLONE_NEWUTS | CLONE_NEWIPC |
                              CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWNET;
  load(offsetof(struct seccomp_data, nr));
  return_if(BPF_JGT, NEWEST_KNOWN_CALL, unknown);
  return_if(BPF_JEQ, SYS_clone3, unknown);
  for (size_t n = 0; n < COUNT_OF(REFUSED); n++) return_if(BPF_JEQ, REFUSED[n], refuse);
  for (size_t n = 0; getenv("NO_PTRACE") && n < COUNT_OF(TRACING); n++)
    return_if(BPF_JEQ, TRACING[n], refuse);

  for_argument_of(SYS_clone, 3);
  return_if(BPF_JSET, namespaces, refuse);
  add(BPF_RET | BPF_K, SECCOMP_RET_ALLOW, 0);
  for_argument_of(SYS_socket, 3);
  return_if(BPF_JEQ, AF_VSOCK, refuse);
  add(BPF_RET | BPF_K, SECCOMP_RET_ALLOW, 0);
  for_argument_of(SYS_personality, 2 * COUNT_OF(PERSONALITIES) + 1);
  for (size_t n = 0; n < COUNT_OF(PERSONALITIES); n++)
    return_if(BPF_JEQ, PERSONALITIES[n], SECCOMP_RET_ALLOW);
  add(BPF_RET | BPF_K, refuse, 0);
  add(BPF_RET | BPF_K, SECCOMP_RET_ALLOW, 0);

  struct sock_fprog filter = {length, code};
  if (argc > 1 && !prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) &&
      !prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter))
    execvp(argv[1], argv + 1);
  perror("seccomp");
  return 127;
}
