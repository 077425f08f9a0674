#include "../shortcuts.h"

#include "../areas.h"
#include "../code.h"
#include "../layout.h"
#include "../placement.h"
#include "../ring.h"
#include "patterns.h"

// A patch costs about as much as this many traps.
enum { TRAPS_BEFORE_PATCH = 8 };
// A site with no room for a patch is reported after this many traps, if most runs have one.
// One trap for each thread adds little to what starting it costs.
enum { TRAPS_BEFORE_REPORT = 1024 };
enum { SITES = 64, STUB_BYTES = PAGE / SITES, MARGIN = 32 };
// Stubs lie as far from their sites as a jump allows, where the target is least likely to look.
#define STUB_DISTANCE 0x74000000UL
#define JUMP_REACH 0x7ff00000UL

static struct site {
  uintptr_t resume;
  uint32_t number, traps;
  uintptr_t patch;      // zero if there is none
  uintptr_t displaced;  // where the code from `resume` on has gone, if it has
  uint8_t original[JUMP_BYTES];
  bool has_no_room;
} sites[SITES];
static size_t site_count;
static uint64_t due, runs, threads_started;

static uintptr_t stub_pages[8];

HIDDEN void shortcut_gate(void);

// Takes the address to resume at in %rcx, and keeps every register that a system call keeps.
// The library is built for SSE2, whose instructions leave the rest of wider registers alone.
// If the call is not served, the gate goes back to the syscall instruction before that address.
__asm__(
    ".pushsection .text\n"
    ".globl shortcut_gate\n"
    ".hidden shortcut_gate\n"
    "shortcut_gate:\n"
    "  lea -128(%rsp), %rsp\n"  // the caller's red zone
    "  pushfq\n"
    "  push %rcx\n"
    "  push %rbx\n"
    "  push $0\n"  // with the following, a struct call
    "  .irp name, rax, r9, r8, r10, rdx, rsi, rdi, rax\n"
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
    "  subq $2, 80(%rbx)\n"
    "  mov (%rbx), %rax\n"
    "  mov %rax, 56(%rbx)\n"
    "2:\n"
    "  .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\n"
    "  movaps 16*\\n(%rsp), %xmm\\n\n"
    "  .endr\n"
    "  mov %rbx, %rsp\n"
    "  .irp name, rax, rdi, rsi, rdx, r10, r8, r9, rax, rbx, rbx, rcx\n"
    "  pop %\\name\n"
    "  .endr\n"
    "  popfq\n"
    "  lea 128(%rsp), %rsp\n"
    "  jmp *%rcx\n"
    ".popsection\n");

static struct site *find_site(uintptr_t resume) {
  struct site *site = sites;
  while (site < sites + site_count && site->resume != resume) site++;
  return site;
}

void shortcuts_note_trap(uintptr_t resume, long number) {
  struct site *site = find_site(resume);
  // A new thread needs all the registers, which only a trap has. One that ends does so only once.
  bool starts_thread = number == SYS_clone || number == SYS_clone3;
  threads_started += starts_thread;
  if (site == sites + SITES || starts_thread || number == SYS_exit) return;
  if (site == sites + site_count)
    sites[site_count++] = (struct site){.resume = resume, .number = (uint32_t)number};
  if (++site->traps == TRAPS_BEFORE_PATCH) due |= 1ULL << (site - sites);
  if (site->has_no_room && site->traps >= greater(TRAPS_BEFORE_REPORT, runs / 2 + threads_started))
    ring->report.unpatched = RING_MAGIC + (uint16_t)number;
}

uintptr_t shortcuts_resume(uintptr_t resume) {
  const struct site *site = find_site(resume);
  return site < sites + site_count && site->displaced ? site->displaced : resume;
}

static uintptr_t map_stub_page(uintptr_t address) {
  struct span span = {address, address + PAGE};
  if (!placement_is_free(span) || !areas_make_room() ||
      failed(SYS(mmap, address, PAGE, PROT_READ | PROT_EXEC,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0)))
    return 0;
  areas_reserve(span);
  return address;
}

static uintptr_t stub_page_for(uintptr_t address) {
  for (uintptr_t *page = stub_pages; page < stub_pages + COUNT_OF(stub_pages); page++) {
    // New mappings come below the libraries, and the heap above the program.
    uintptr_t away =
        address > layout_of_library().end + (1UL << 44) ? STUB_DISTANCE : -STUB_DISTANCE;
    if (!*page) *page = map_stub_page(page_down(address + away));
    if (!*page) *page = map_stub_page(page_down(address - away));
    if (!*page || greater(*page, address) - lesser(*page, address) < JUMP_REACH) return *page;
  }
  return 0;
}

struct code {
  uintptr_t start;
  size_t length;
  uint8_t bytes[STUB_BYTES];
};

static void emit(struct code *code, const void *bytes, size_t length) {
  copy_bytes(code->bytes + code->length, bytes, length);
  code->length += length;
}

#define EMIT(code, text) emit(code, text, sizeof(text) - 1)

// Ends an instruction whose operand is relative to the next one.
static void emit_distance(struct code *code, uintptr_t target) {
  uint32_t distance = (uint32_t)(target - (code->start + code->length + sizeof distance));
  emit(code, &distance, sizeof distance);
}

static void emit_jump(struct code *code, uintptr_t target) {
  EMIT(code, "\xe9");
  emit_distance(code, target);
}

enum { ENTRY_BYTES = 20 };

static void emit_entry(struct code *code, uintptr_t resume) {
  uintptr_t gate = (uintptr_t)shortcut_gate;
  EMIT(code, "\x48\x8d\x0d");  // lea resume(%rip), %rcx
  emit_distance(code, resume);
  EMIT(code, "\x49\xbb");  // movabs $gate, %r11
  emit(code, &gate, sizeof gate);
  EMIT(code, "\x41\xff\xe3");  // jmp *%r11
}

static void patch(struct site *site) {
  uintptr_t resume = site->resume;
  if (!code_is_fixed((struct span){resume - MARGIN, resume + MARGIN})) return;
  bool follows_move = patterns_follow_move(resume, site->number);
  size_t displaced = follows_move ? 0 : patterns_displace(resume, areas_at(resume)->span);
  site->has_no_room = !follows_move && !displaced;
  uintptr_t page = site->has_no_room ? 0 : stub_page_for(resume);
  if (!page) return;

  struct code stub;
  struct code jump;
  stub.start = page + (size_t)(site - sites) * STUB_BYTES;
  jump.start = resume - SYSCALL_BYTES - (follows_move ? JUMP_BYTES : 0);
  stub.length = jump.length = 0;
  uintptr_t moved = stub.start + ENTRY_BYTES + SYSCALL_BYTES;
  if (follows_move) {
    emit(&stub, pointer(jump.start), JUMP_BYTES);
    emit_entry(&stub, resume);
  } else {
    emit_entry(&stub, moved);
    emit(&stub, pointer(jump.start), SYSCALL_BYTES + displaced);
    emit_jump(&stub, resume + displaced);
  }
  emit_jump(&jump, stub.start);
  copy_bytes(site->original, pointer(jump.start), JUMP_BYTES);
  if (!code_write(stub.start, stub.bytes, stub.length) ||
      !code_write(jump.start, jump.bytes, jump.length))
    return;
  site->patch = jump.start;
  site->displaced = follows_move ? 0 : moved;
}

void shortcuts_install(void) {
  runs++;
  for (; due; due &= due - 1) patch(&sites[__builtin_ctzll(due)]);
}

// No unwinder knows the stubs, and a thread may be cancelled in one.
void shortcuts_remove(void) {
  for (; site_count; site_count--) {
    const struct site *site = &sites[site_count - 1];
    if (site->patch && code_is_fixed((struct span){site->patch, site->patch + JUMP_BYTES}))
      code_write(site->patch, site->original, JUMP_BYTES);
  }
}
