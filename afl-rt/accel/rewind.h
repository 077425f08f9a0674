// Turns one forked child into many runs, by undoing each run instead of exiting.
#pragma once

#include <stdbool.h>

#pragma GCC visibility push(hidden)

// Takes a snapshot and returns once for every run. If no snapshot can be taken, reports why and
// returns once.
void rewind_from_here(void);

// Ends the run as exit_group would.
_Noreturn void rewind_exit(int code);

// Makes this an ordinary child for the rest of its life. `cause` goes to report.ended_by.
void rewind_give_up(long cause);
extern volatile bool rewind_is_active;

// Whether the target's code is running, and not the library's between runs.
extern volatile bool rewind_is_in_run;

#pragma GCC visibility pop
