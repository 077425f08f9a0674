#include "../operands.h"

enum { OPERAND_BYTES = 32 };

// Both structures and the kinds are those of src/source_coverage/rewrite/probe.rs.
enum kind { EQUALITY, SIGNED, UNSIGNED, MEMORY, TEXT, FOLDED_TEXT };

struct operands {
  uint64_t left, right;
  // The integers' width, or the most bytes that are compared.
  uint64_t length;
  uint64_t kind;
};

struct record {
  // Zero until the compare has run.
  uint64_t closeness;
  uint8_t left[OPERAND_BYTES], right[OPERAND_BYTES];
  uint8_t left_length, right_length;
};

__asm__(
    ".pushsection .text\n"
    ".globl log_operands_entry\n"
    ".hidden log_operands_entry\n"
    "log_operands_entry:\n"
    "  pushf\n"
    "  .irp name, rbx, rcx, rdx, rsi, rdi, r8, r9, r10, r11\n"
    "  push %\\name\n"
    "  .endr\n"
    "  mov %rax, %rdi\n"
    "  lea 88(%rsp), %rsi\n"
    "  mov %rsp, %rbx\n"
    "  and $-16, %rsp\n"
    "  call log_operands\n"
    "  mov %rbx, %rsp\n"
    "  .irp name, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rbx\n"
    "  pop %\\name\n"
    "  .endr\n"
    "  popf\n"
    "  ret\n"
    ".popsection\n");

static uint64_t integer_distance(const struct operands *operands) {
  // Moved to the top of the word, where the width no longer matters.
  unsigned unused = 64 - 8 * (unsigned)operands->length;
  uint64_t sign = operands->kind == UNSIGNED ? 0 : 1UL << 63;
  uint64_t left = (operands->left << unused) ^ sign, right = (operands->right << unused) ^ sign;
  uint64_t gap = (greater(left, right) - lesser(left, right)) >> unused;
  if (operands->kind != EQUALITY || operands->right <= UINT16_MAX) return gap;
  // A large constant is most likely a signature, and the fewer wrong bytes, the closer.
  uint64_t wrong = 0;
  for (uint64_t bits = left ^ right; bits; bits >>= 8) wrong += (bits & UINT8_MAX) != 0;
  return wrong << 56 | lesser(gap, UINT64_MAX >> 8);
}

static size_t operand_length(const volatile uint8_t *bytes, const struct operands *operands) {
  size_t limit = lesser(operands->length, OPERAND_BYTES), length = 0;
  while (length < limit && (operands->kind == MEMORY || bytes[length])) length++;
  return length;
}

// The longer the common start, the closer, and then the more bytes agree.
static uint64_t bytes_distance(const uint8_t *left, const uint8_t *right, size_t length,
                               bool ignores_case) {
  uint8_t mask = ignores_case ? (uint8_t) ~('a' - 'A') : UINT8_MAX;
  uint64_t start = 0, agreeing = 0;
  for (size_t at = 0; at < length; at++) {
    if ((left[at] ^ right[at]) & mask) continue;
    agreeing++;
    start += start == at;
  }
  return (OPERAND_BYTES - start) << 16 | (OPERAND_BYTES - agreeing) << 8;
}

HIDDEN __attribute__((used)) void log_operands(struct record *record,
                                               const struct operands *operands) {
  const uint8_t *left = (const void *)&operands->left, *right = (const void *)&operands->right;
  size_t left_length = operands->length, right_length = operands->length;
  uint64_t distance = 0;
  if (operands->kind < MEMORY) {
    distance = integer_distance(operands);
  } else {
    left = pointer(operands->left);
    right = pointer(operands->right);
    left_length = operand_length(left, operands);
    right_length = operand_length(right, operands);
    size_t shorter = lesser(left_length, right_length);
    distance = bytes_distance(left, right, shorter, operands->kind == FOLDED_TEXT) +
               (greater(left_length, right_length) - shorter);
  }
  uint64_t closeness = greater(~distance, 1);
  if (closeness <= record->closeness) return;
  record->closeness = closeness;
  record->left_length = (uint8_t)left_length;
  record->right_length = (uint8_t)right_length;
  copy_bytes(record->left, left, left_length);
  copy_bytes(record->right, right, right_length);
}
