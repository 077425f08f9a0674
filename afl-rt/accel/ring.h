// The memory that rfuzz and the target share.
#pragma once

#include "abi.h"

enum { CONTROL_FD = 198, STATUS_FD = 199 };

// A REFUSAL_ value.
typedef uint32_t refusal_code;

#pragma GCC visibility push(hidden)

// Null when rfuzz did not start this process.
extern struct ring *ring;
// Where the target's runtime attached the coverage map and the test case segment.
extern uint8_t *coverage_map, *test_case;

// Maps the rest of the ring, whose size rfuzz learns from the handshake.
refusal_code ring_complete(void);

#pragma GCC visibility pop
