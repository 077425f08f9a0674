#include "shortcuts.h"

#include <dlfcn.h>
#include <sys/mman.h>

#include "calls.h"
#include "layout.h"
#include "system.h"

// A patch costs about as much as this many traps.
enum { TRAPS_BEFORE_PATCH = 8 };
enum { SITES = 64, STUB_BYTES = 32, JUMP_BYTES = 5 };

struct site {
  uintptr_t resume;
  uint32_t number, traps;
};

HIDDEN __attribute__((used)) struct site shortcut_sites[SITES];
HIDDEN extern const uint8_t shortcut_stubs[SITES][STUB_BYTES];
HIDDEN void shortcut_exit(void);

static size_t site_count;
static uint64_t due;
static uintptr_t exit_function;

// Stub n loads site n and enters the gate, which keeps every register that a system call keeps.
// The library is built for SSE2, whose instructions leave the rest of wider registers alone.
// If the call is not served, the gate goes back to the syscall instruction, which is intact.
__asm__(
    ".pushsection .text\n"
    ".globl shortcut_stubs, shortcut_exit\n"
    ".hidden shortcut_stubs, shortcut_exit\n"
    ".balign 32\n"
    "shortcut_stubs:\n"
    "  .set .Lsite, 0\n"
    "  .rept 64\n"
    "  mov shortcut_sites+.Lsite(%rip), %rcx\n"
    "  mov shortcut_sites+.Lsite+8(%rip), %eax\n"
    "  jmp .Lgate\n"
    "  .balign 32\n"
    "  .set .Lsite, .Lsite+16\n"
    "  .endr\n"
    "shortcut_exit:\n"
    "  mov $231, %eax\n"
    "  lea 1f(%rip), %rcx\n"
    "  jmp .Lgate\n"
    "  syscall\n"
    "1:hlt\n"
    ".Lgate:\n"
    "  lea -128(%rsp), %rsp\n"  // the caller's red zone
    "  pushfq\n"
    "  .irp name, rcx, rbx, rax, r9, r8, r10, rdx, rsi, rdi, rax\n"  // ends with a struct call
    "  push %\\name\n"
    "  .endr\n"
    "  mov %rsp, %rbx\n"
    "  sub $256, %rsp\n"
    "  and $-16, %rsp\n"
    "  .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\n"
    "  movaps %xmm\\n, 16*\\n(%rsp)\n"
    "  .endr\n"
    "  mov %rbx, %rdi\n"
    "  call calls_serve\n"
    "  test %al, %al\n"
    "  jnz 2f\n"
    "  subq $2, 72(%rbx)\n"
    "  mov (%rbx), %rax\n"
    "  mov %rax, 56(%rbx)\n"
    "2:\n"
    "  .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\n"
    "  movaps 16*\\n(%rsp), %xmm\\n\n"
    "  .endr\n"
    "  mov %rbx, %rsp\n"
    "  .irp name, rax, rdi, rsi, rdx, r10, r8, r9, rax, rbx, rcx\n"
    "  pop %\\name\n"
    "  .endr\n"
    "  popfq\n"
    "  lea 128(%rsp), %rsp\n"
    "  jmp *%rcx\n"
    ".popsection\n");

__attribute__((constructor)) static void find_exit(void) {
  exit_function = (uintptr_t)dlsym(RTLD_NEXT, "_exit");
}

void shortcuts_note_trap(uintptr_t resume, long number) {
  if (!span_holds(layout.libc_code, resume - 16, resume + 32)) return;
  size_t n = 0;
  while (n < site_count && shortcut_sites[n].resume != resume) n++;
  if (n == SITES) return;
  if (n == site_count) shortcut_sites[site_count++] = (struct site){resume, (uint32_t)number, 0};
  if (++shortcut_sites[n].traps == TRAPS_BEFORE_PATCH) due |= 1ULL << n;
}

static bool starts_with(uintptr_t address, const uint8_t *bytes, size_t length) {
  const uint8_t *code = pointer(address);
  while (length && code[length - 1] == bytes[length - 1]) length--;
  return !length;
}

#define CODE_IS(address, ...) \
  starts_with(address, (const uint8_t[]){__VA_ARGS__}, sizeof((const uint8_t[]){__VA_ARGS__}))

static bool write_code(uintptr_t address, const uint8_t *bytes, size_t length) {
  uintptr_t start = page_down(address);
  size_t span = page_up(address + length) - start;
  // Asking to execute as well means that a policy against this refuses before any harm is done.
  if (failed(SYS(mprotect, start, span, PROT_READ | PROT_WRITE | PROT_EXEC))) return false;
  copy_bytes(pointer(address), bytes, length);
  SYS(mprotect, start, span, PROT_READ | PROT_EXEC);
  return true;
}

static bool write_jump(uintptr_t from, uintptr_t to) {
  intptr_t distance = (intptr_t)(to - from - JUMP_BYTES);
  uint8_t jump[JUMP_BYTES] = {0xe9};
  for (int n = 1; n < JUMP_BYTES; n++) jump[n] = (uint8_t)(distance >> (8 * (n - 1)));
  return distance == (int32_t)distance && write_code(from, jump, sizeof jump);
}

// mov $number, %eax; syscall
static void patch_move(const struct site *site, uintptr_t stub) {
  uintptr_t move = site->resume - SYSCALL_BYTES - JUMP_BYTES;
  // After 0x41, the same bytes may be a move to %r8d.
  if (CODE_IS(move, 0xb8, site->number & 0xff, site->number >> 8, 0, 0) && !CODE_IS(move - 1, 0x41))
    write_jump(move, stub);
}

static bool is_long_nop(uintptr_t at) {
  if (CODE_IS(at, 0x66, 0x2e)) at += 2;
  if (CODE_IS(at, 0x66)) at++;
  return CODE_IS(at, 0x0f, 0x1f, 0x44) || CODE_IS(at, 0x0f, 0x1f, 0x80) ||
         CODE_IS(at, 0x0f, 0x1f, 0x84);
}

// xor %eax, %eax; syscall; cmp $-4096, %rax; ja error; ret; nop
// The xor has room only for a short jump, so the long one goes in the padding after the ret.
static void patch_read(const struct site *site, uintptr_t stub) {
  uintptr_t clear = site->resume - SYSCALL_BYTES - 2;
  uintptr_t padding = site->resume + 9;
  bool is_known = CODE_IS(clear, 0x31, 0xc0, 0x0f, 0x05, 0x48, 0x3d, 0, 0xf0, 0xff, 0xff, 0x77) &&
                  CODE_IS(padding - 1, 0xc3) && is_long_nop(padding);
  const uint8_t hop[] = {0xeb, (uint8_t)(padding - clear - 2)};
  if (is_known && write_jump(padding, stub)) write_code(clear, hop, sizeof hop);
}

void shortcuts_install(void) {
  for (; due; due &= due - 1) {
    int n = __builtin_ctzll(due);
    const struct site *site = &shortcut_sites[n];
    if (site->number == SYS_read) {
      patch_read(site, (uintptr_t)shortcut_stubs[n]);
    } else if (site->number == SYS_exit_group && site->resume - exit_function < 64) {
      write_jump(exit_function, (uintptr_t)shortcut_exit);
    } else {
      patch_move(site, (uintptr_t)shortcut_stubs[n]);
    }
  }
}
