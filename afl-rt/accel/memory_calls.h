// The system calls that change the address space.
#pragma once

#include "call.h"

#pragma GCC visibility push(hidden)

bool memory_calls_serve(struct call *call);

#pragma GCC visibility pop
