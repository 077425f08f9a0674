// Generated from src/target/accel/abi.rs. To renew it: UPDATE_ABI_HEADER=1 cargo test abi_header
// clang-format off

#pragma once

#include <stdint.h>

#define ALIGNED(n) __attribute__((aligned(n)))

// rfuzz leaves the library and the ring on these descriptors, just below the forkserver's.
#define LIBRARY_FD 196

#define RING_FD 197

#define RING_MAGIC 1380342273

#define RING_INPUTS 4096

// One more than the inputs, in whole pages.
#define RING_BOUNDS 5120

// A full batch, and the longest input after it.
#define RING_INPUT_BYTES 1310720

#define RING_RESULT_BYTES 262144

#define RING_PATH_BYTES 4096

#define RING_REGIONS 8

#define OPERAND_BYTES 32

#define LINE_BYTES 64

// Record every input but the last in the results.
#define WANT_TRACES 1

// Time the first input.
#define WANT_TIME 2

// Log compares to the results.
#define WANT_COMPARES 4

// Leave the rewound child parked, and fork.
#define WANT_FORK 8

// End the rewound child first.
#define WANT_FRESH 16

// Go on past an input whose trace is new.
#define WANT_ALL 32

// Forks have run since the rewound child last did.
#define WANT_RECHECK 64

// Measure the stack that the input uses.
#define WANT_DEPTH 128

// After each call that traps, fill the unused stack. In a new child, all calls trap.
#define WANT_STACK_FILL 256

#define REFUSAL_NONE 0

#define REFUSAL_KERNEL 1

#define REFUSAL_PROC 2

#define REFUSAL_MEMORY 3

#define REFUSAL_STATE 4

#define REFUSAL_SEGMENTS 5

// Why a run could not be rewound, when no system call is to blame.
#define ENDED_BY_SIGNAL 1000

#define ENDED_BY_MEMORY 1001

#define ENDED_BY_DESCRIPTORS 1002

#define ENDED_BY_LOCK 1003

#define ENDED_BY_INPUT 1004

#define ENDED_BY_PRELUDE 1005

enum mode {
  // The library only logs compares.
  MODE_OFF,
  MODE_BATCH,
  MODE_REWIND,
};

enum channel {
  CHANNEL_MEMORY,
  CHANNEL_STDIN,
  CHANNEL_FILE,
};

// What the library writes. The target can overwrite it, so rfuzz trusts none of it, and a field
// that steers rfuzz only counts with `RING_MAGIC` added.
struct ALIGNED(4096) report {
  // The input that is running or ran last, then the same plus `RING_MAGIC`.
  uint64_t cursor;
  // What the input took.
  uint64_t nanoseconds;
  // The forkserver has forked through the library. The value is glibc's minor version.
  uint32_t hooked;
  // A `REFUSAL_` value.
  uint32_t refusal;
  // The input under the cursor has no result, and needs a run of its own.
  uint32_t unrun;
  // The time that passes is the library's, not the input's.
  uint32_t busy;
  // The last run's wait status, while the rewound child waits.
  uint32_t parked;
  // A system call's number, or an `ENDED_BY_` value.
  uint32_t ended_by;
  // How much of the results is filled, with records or with compares.
  uint32_t result_bytes;
  // The prelude must have no more steps than this.
  uint32_t retreat;
  // The persistent child ended because a leak check failed.
  uint32_t leaked;
  // How deep the input went into the stack.
  uint32_t stack_bytes;
  // Names the place of a crash; zero if that is unknown.
  uint32_t crash_site;
  // A system call that is made often, at a place that cannot be patched.
  uint32_t unpatched;
  uint64_t prelude_nanoseconds;
  // Running and undoing the last input of the order.
  uint64_t cost_nanoseconds;
};

// A part of the coverage map whose slots each keep a maximum.
struct region {
  uint32_t offset;
  uint32_t slots;
  uint32_t slot_bytes;
};

// What rfuzz writes. The target maps it, and all that follows it, read-only.
struct ALIGNED(4096) order {
  uint64_t input_inode;
  uint32_t magic;
  // Its process id, set after the handshake.
  uint32_t server;
  enum mode mode;
  enum channel channel;
  uint32_t ring_bytes;
  // The hit counts, with which the coverage map starts.
  uint32_t map_length;
  uint32_t region_count;
  // The most that may come before the snapshot.
  uint32_t prelude_steps;
  // The share of its time that a persistent child may spend on leak checks; 0 for no checks.
  uint32_t leak_check_percent;
  // Inputs to run; rfuzz has delivered the first.
  uint32_t count;
  // `WANT_` bits.
  uint32_t wants;
  // The word for `WANT_STACK_FILL`.
  uint32_t stack_fill;
  struct region regions[RING_REGIONS];
  uint8_t is_crash_code[256];
};

// A part of a trace that is not all zeros.
struct line {
  uint32_t index;
  uint8_t counts[LINE_BYTES];
};

// One input's result. Records follow each other with no gaps.
struct record {
  // As from `waitpid`.
  uint32_t status;
  uint32_t line_count;
  struct line lines[0];
};

struct compare {
  uint32_t site;
  uint8_t hit;
  uint8_t is_text;
  uint8_t lengths[2];
  uint8_t operands[2][OPERAND_BYTES];
};

// The header makes it volatile.
typedef volatile struct report VolatileReport;

struct ring {
  VolatileReport report;
  // Records, or logged compares.
  uint8_t results[RING_RESULT_BYTES];
  struct order order;
  // For stdin, its name in `/proc`.
  char input_path[RING_PATH_BYTES];
  // The files to remove after a rewound run, each ended by a NUL, and then an empty name.
  char outputs[RING_PATH_BYTES];
  // Input `n` is `inputs[bounds[n]..bounds[n + 1]]`.
  uint32_t bounds[RING_BOUNDS];
  uint8_t inputs[RING_INPUT_BYTES];
  // As long as the hit counts. The 64-bit record of each slot of each region follows it.
  uint8_t virgin[0];
};
