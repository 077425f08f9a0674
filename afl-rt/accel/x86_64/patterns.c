#include "patterns.h"

// A jump from further away would come from another function.
enum { LONGEST_FUNCTION = 2048, RETURN = 0xc3 };

static bool loads_number(const uint8_t *move, uint32_t number) {
  uint32_t operand = 0;
  MOVE_BYTES(&operand, move + 1, 0, sizeof operand);
  // After 0x41, the same bytes may be a move to %r8d.
  return move[0] == 0xb8 && operand == number && move[-1] != 0x41;
}

// A whole register, to or from a short distance above %rsp.
static bool moves_on_stack(const uint8_t *move) {
  return (move[0] & ~4) == 0x48 && (move[1] & ~2) == 0x89 && (move[2] & 0xc7) == 0x44 &&
         move[3] == 0x24 && move[4] < 0x80 && move[4] % 8 == 0;
}

bool patterns_follow_move(uintptr_t resume, uint32_t number) {
  const uint8_t *move = pointer(resume - SYSCALL_BYTES - JUMP_BYTES);
  return loads_number(move, number) || moves_on_stack(move);
}

// It is `mov %r11, 8(%rsp); syscall; ret`, with the word's address in %r11. A patch replaces only
// the move, and the two loads before it tell the place from others.
const volatile int *patterns_cancel_word(uintptr_t resume, uintptr_t stack) {
  static const char BEFORE[] = "\x4c\x8b\x44\x24\x08\x4c\x8b\x4c\x24\x10";
  const size_t distance = sizeof BEFORE - 1 + JUMP_BYTES + SYSCALL_BYTES;
  const char *code = pointer(resume - distance);
  if (resume % PAGE < distance && !is_readable(code)) return NULL;
  bool matches = after_prefix(code, BEFORE) && (uint8_t)code[distance] == RETURN;
  return matches ? *(const volatile int **)pointer(stack + 8) : NULL;
}

// The length of an operand that starts with a ModRM byte, or zero if it is relative to %rip.
static size_t operand_length(const uint8_t *operand) {
  unsigned mode = operand[0] >> 6;
  unsigned base = operand[0] & 7;
  if (mode == 3) return 1;
  size_t length = base == 4 ? 2 : 1;
  if (mode) return length + (mode == 1 ? 1 : 4);
  if (base == 5) return 0;
  return length + (base == 4 && (operand[1] & 7) == 5 ? 4 : 0);
}

// The length of an instruction that does the same anywhere, or zero for any other.
static size_t movable_length(const uint8_t *code) {
  size_t prefix = (code[0] & 0xf0) == 0x40;
  uint8_t operation = code[prefix];
  size_t operand = operand_length(code + prefix + 1);
  switch (operation) {
    case 0x3d:  // cmp with the accumulator
      return prefix + 5;
    case 0x31:  // xor
    case 0x39:  // cmp
    case 0x63:  // movslq
    case 0x85:  // test
    case 0x89:  // mov
    case 0x8b:  // mov
    case 0x8d:  // lea
      return operand ? prefix + 1 + operand : 0;
    case 0x80:  // arithmetic with a byte
    case 0x83:
      return operand ? prefix + 2 + operand : 0;
    case 0xf6:  // test with a byte, among others
      return operand && !(code[prefix + 1] & 0x38) ? prefix + 2 + operand : 0;
    case 0x90:  // the nop of a probe
      return !prefix && code[1] == 0x48;
    default:  // mov of 32 bits, or pop
      if ((operation & 0xf8) == 0xb8) return prefix && (code[0] & 8) ? 0 : prefix + 5;
      return (operation & 0xf8) == 0x58 ? prefix + 1 : 0;
  }
}

// At least this many bytes of padding start here.
static size_t padding_length(const uint8_t *code) {
  size_t prefixes = 0;
  while (prefixes < 8 && (code[prefixes] == 0x66 || code[prefixes] == 0x2e)) prefixes++;
  if (code[prefixes] == 0x90 || code[prefixes] == 0xcc) return prefixes + 1;
  return code[prefixes] == 0x0f && code[prefixes + 1] == 0x1f ? prefixes + 3 : 0;
}

// Any bytes that would be such a jump count, whether or not an instruction starts with them.
// `starts` has a bit for each byte of `inside` at which an instruction may start.
static bool may_be_jumped_into(struct span inside, unsigned starts, struct span code) {
  uintptr_t end = lesser(inside.end + LONGEST_FUNCTION, code.end - JUMP_BYTES);
  for (uintptr_t at = greater(inside.start - LONGEST_FUNCTION, code.start + 1); at < end; at++) {
    const uint8_t *bytes = pointer(at);
    int32_t distance = 0;
    MOVE_BYTES(&distance, bytes + 1, 0, sizeof distance);
    bool is_short = bytes[0] == 0xeb || (bytes[0] & 0xf0) == 0x70;
    bool is_long = bytes[0] == 0xe9 || (bytes[-1] == 0x0f && (bytes[0] & 0xf0) == 0x80);
    uintptr_t target =
        is_short ? at + 2 + (uintptr_t)(int8_t)bytes[1] : at + JUMP_BYTES + (uintptr_t)distance;
    bool is_inside = target >= inside.start && target < inside.end;
    if ((is_short || is_long) && is_inside && (starts >> (target - inside.start) & 1)) return true;
  }
  return false;
}

size_t patterns_displace(uintptr_t resume, struct span code) {
  const size_t needed = JUMP_BYTES - SYSCALL_BYTES;
  const uint8_t *bytes = pointer(resume);
  size_t length = 0;
  unsigned starts = 0;
  for (bool has_returned = false; length < needed;) {
    size_t next = has_returned ? padding_length(bytes + length) : movable_length(bytes + length);
    if (!next && (has_returned || bytes[length] != RETURN)) return 0;
    starts |= 1U << length;
    has_returned |= !next;
    length += next ? next : 1;
  }
  return may_be_jumped_into((struct span){resume, resume + needed}, starts, code) ? 0 : length;
}
