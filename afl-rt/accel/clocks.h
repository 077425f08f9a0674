// Keeps the clocks from showing a run that other runs came before it.
#pragma once

#include "call.h"

#pragma GCC visibility push(hidden)

void clocks_save(void);
// Call last before a run.
void clocks_begin_run(void);
// Serves the calls that read a clock.
bool clocks_serve(struct call *call);
// The time that a file would get if it were written now.
struct timespec clocks_file_time(void);

#pragma GCC visibility pop
