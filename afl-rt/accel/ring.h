// The memory that rfuzz and the target share. src/target/accel/ring.rs has the same layout.
#pragma once

#include <stdint.h>

// rfuzz leaves the library and the ring on these descriptors, just below the forkserver's.
enum { LIBRARY_FD = 196, RING_FD = 197, CONTROL_FD = 198, STATUS_FD = 199 };

enum {
  RING_MAGIC = 0x52465a01,
  RING_INPUTS = 4096,
  RING_INPUT_BYTES = (1 << 20) + (256 << 10),
  RING_RESULT_BYTES = 256 << 10,
  RING_PATH_BYTES = 4096,
  OPERAND_BYTES = 32,
};

enum mode { MODE_OFF, MODE_BATCH, MODE_REWIND };
enum channel { CHANNEL_MEMORY, CHANNEL_STDIN, CHANNEL_FILE };

enum {
  WANT_TRACES = 1,    // record every input but the last in the results
  WANT_TIME = 2,      // time the first input
  WANT_COMPARES = 4,  // log compares to the results
  WANT_FORK = 8,      // leave the rewound child parked, and fork
  WANT_FRESH = 16,    // end the rewound child first
  WANT_ALL = 32,      // go on past an input whose trace is new
  WANT_RECHECK = 64,  // forks have run since the rewound child last did
};

enum refusal {
  REFUSAL_NONE,
  REFUSAL_KERNEL,
  REFUSAL_PROC,
  REFUSAL_MEMORY,
  REFUSAL_STATE,
  REFUSAL_SEGMENTS,
};

// Why a run could not be rewound, when no system call is to blame.
enum {
  ENDED_BY_SIGNAL = 1000,
  ENDED_BY_MEMORY,
  ENDED_BY_DESCRIPTORS,
  ENDED_BY_LOCK,
  ENDED_BY_INPUT,
  ENDED_BY_PRELUDE
};

// What the library writes. The target can overwrite it, so rfuzz trusts none of it, and a field
// that steers rfuzz only counts with RING_MAGIC added.
struct report {
  uint64_t cursor;       // the input that is running or ran last, then the same plus RING_MAGIC
  uint64_t nanoseconds;  // what the input took
  uint32_t hooked;       // the forkserver has forked through the library
  uint32_t refusal;      // enum refusal
  uint32_t unrun;        // the input under the cursor has no result, and needs a run of its own
  uint32_t busy;         // the time that passes is the library's, not the input's
  uint32_t parked;       // the last run's wait status, while the rewound child waits
  uint32_t ended_by;     // a system call's number or an ENDED_BY_ value
  uint32_t compares;     // how many are logged
  uint32_t retreat;      // the prelude must have no more steps than this
  uint64_t prelude_nanoseconds;
  uint64_t cost_nanoseconds;  // running and undoing the last input of the order
};

// What rfuzz writes. The target maps it, and all that follows it, read-only.
struct order {
  uint64_t input_inode;
  uint32_t magic;
  uint32_t server;   // its process id, set after the handshake
  uint32_t mode;     // enum mode
  uint32_t channel;  // enum channel
  uint32_t map_length;
  uint32_t prelude_steps;  // the most that may come before the snapshot
  uint32_t count;          // inputs to run; rfuzz has delivered the first
  uint32_t wants;
  uint8_t is_crash_code[256];
};

// A part of a trace that is not all zeros.
enum { LINE_BYTES = 64 };
struct line {
  uint32_t index;
  uint8_t counts[LINE_BYTES];
};

// One input's result. Records follow each other with no gaps.
struct record {
  uint32_t status;  // as from wait
  uint32_t line_count;
  struct line lines[];
};

enum compare_kind { COMPARE_MEMORY, COMPARE_TEXT };

struct compare {
  uint32_t site;
  uint8_t hit, kind, lengths[2];
  uint8_t operands[2][OPERAND_BYTES];
};

#define PAGE_ALIGNED __attribute__((aligned(4096)))

struct ring {
  volatile struct report report;
  PAGE_ALIGNED union {
    uint8_t records[RING_RESULT_BYTES];
    struct compare compares[RING_RESULT_BYTES / sizeof(struct compare)];
  } results;
  PAGE_ALIGNED struct order order;
  PAGE_ALIGNED char input_path[RING_PATH_BYTES];  // for stdin, its name in /proc
  uint32_t bounds[RING_INPUTS + 1];               // input n is inputs[bounds[n]..bounds[n + 1]]
  PAGE_ALIGNED uint8_t inputs[RING_INPUT_BYTES];
  uint8_t virgin[];
};

#pragma GCC visibility push(hidden)

// Null when rfuzz did not start this process.
extern struct ring *ring;
// Where the target's runtime attached the coverage map and the test case segment.
extern uint8_t *coverage_map, *test_case;

// Maps the rest of the ring, whose size rfuzz learns from the handshake.
enum refusal ring_complete(void);

#pragma GCC visibility pop
