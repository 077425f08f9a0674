#include "patterns.h"

// A jump from further away would come from another function.
enum { LONGEST_FUNCTION = 2048, RETURN = 0xc3 };

bool patterns_load_number(uintptr_t resume, uint32_t number) {
  const uint8_t *move = pointer(resume - SYSCALL_BYTES - JUMP_BYTES);
  uint32_t operand = 0;
  MOVE_BYTES(&operand, move + 1, 0, sizeof operand);
  // After 0x41, the same bytes may be a move to %r8d.
  return move[0] == 0xb8 && operand == number && move[-1] != 0x41;
}

// The length of an instruction that does the same anywhere, or zero for any other.
static size_t movable_length(const uint8_t *code) {
  size_t prefix = (code[0] & 0xf0) == 0x40;
  uint8_t operation = code[prefix];
  bool has_only_registers = code[prefix + 1] >= 0xc0;
  switch (operation) {
    case 0x3d:  // cmp with the accumulator
      return prefix + 5;
    case 0x31:  // xor
    case 0x39:  // cmp
    case 0x63:  // movslq
    case 0x85:  // test
    case 0x89:  // mov
      return has_only_registers ? prefix + 2 : 0;
    case 0x83:  // arithmetic with a byte
      return has_only_registers ? prefix + 3 : 0;
    default:  // pop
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
static bool may_be_jumped_into(struct span inside, struct span code) {
  uintptr_t end = lesser(inside.end + LONGEST_FUNCTION, code.end - JUMP_BYTES);
  for (uintptr_t at = greater(inside.start - LONGEST_FUNCTION, code.start + 1); at < end; at++) {
    const uint8_t *bytes = pointer(at);
    int32_t distance = 0;
    MOVE_BYTES(&distance, bytes + 1, 0, sizeof distance);
    bool is_short = bytes[0] == 0xeb || (bytes[0] & 0xf0) == 0x70;
    bool is_long = bytes[0] == 0xe9 || (bytes[-1] == 0x0f && (bytes[0] & 0xf0) == 0x80);
    uintptr_t target =
        is_short ? at + 2 + (uintptr_t)(int8_t)bytes[1] : at + JUMP_BYTES + (uintptr_t)distance;
    if ((is_short || is_long) && target >= inside.start && target < inside.end) return true;
  }
  return false;
}

size_t patterns_displace(uintptr_t resume, struct span code) {
  const size_t needed = JUMP_BYTES - SYSCALL_BYTES;
  const uint8_t *bytes = pointer(resume);
  size_t length = 0;
  for (bool has_returned = false; length < needed;) {
    size_t next = has_returned ? padding_length(bytes + length) : movable_length(bytes + length);
    if (!next && (has_returned || bytes[length] != RETURN)) return 0;
    has_returned |= !next;
    length += next ? next : 1;
  }
  return may_be_jumped_into((struct span){resume, resume + needed}, code) ? 0 : length;
}
