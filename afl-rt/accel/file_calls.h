// The real calls on files and descriptors. What a run does to files outlasts it, as after a fork.
#pragma once

#include "call.h"

#pragma GCC visibility push(hidden)

bool file_calls_serve(struct call *call);

#pragma GCC visibility pop
