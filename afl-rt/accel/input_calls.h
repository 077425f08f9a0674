// Serves calls on the input file from the ring.
#pragma once

#include "call.h"

#pragma GCC visibility push(hidden)

// Gives false for any other call, and for one that must be real.
bool input_calls_serve(struct call *call);
// Call after a real call that gives a file's status.
void input_calls_correct_status(struct call *call);

#pragma GCC visibility pop
