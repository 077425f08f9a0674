// The calls that concern the process itself: its end, its attributes and its clocks.
#pragma once

#include "call.h"

#pragma GCC visibility push(hidden)

bool process_calls_serve(struct call *call);
// For prctl.
bool process_calls_only_asks(const struct call *call);

#pragma GCC visibility pop
