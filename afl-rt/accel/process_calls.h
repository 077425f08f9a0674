// The calls that concern the process itself: its end, its attributes and its clocks.
#pragma once

#include "call.h"

#pragma GCC visibility push(hidden)

bool process_calls_serve(struct call *call);
// Whether a prctl, or a call that sets user or group ids, would leave the process as it is.
bool process_calls_change_nothing(const struct call *call);

#pragma GCC visibility pop
