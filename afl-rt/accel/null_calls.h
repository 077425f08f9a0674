// Calls on /dev/null, where a fuzzed program's output goes. They need no kernel.
#pragma once

#include "call.h"

#pragma GCC visibility push(hidden)

// Gives false for any other call.
bool null_calls_serve(struct call *call);

#pragma GCC visibility pop
