// What a run does before it learns anything of its input is the same every time, so it is done
// once, and the snapshot follows it. A step of the prelude is a system call or a look at the clock.
#pragma once

#include "call.h"

#pragma GCC visibility push(hidden)

// Gives false if the snapshot must be taken at once.
bool prelude_start(void);
// Makes the call and gives true, unless it must come after the snapshot.
bool prelude_serve(struct call *call);
// The same for a look at the clock.
bool prelude_allow_clock(void);
// Keeps the prelude's trace. Fails if the store is full.
bool prelude_end(void);
// Puts that trace into the empty map.
void prelude_add_trace(void);

// Asks rfuzz for children with at most this many steps. Fails if this one has no more than that.
bool prelude_retreat(uint32_t steps);
// Call when a run looks at the clock, which would show it how long ago the prelude was.
void prelude_check_clock(void);
// Call when a run changes a file, which the prelude of a fork would have found changed.
void prelude_check_path(const char *path);
// Call when forks have run, whose changes the library has not seen. May end the child.
void prelude_check_files(void);
bool prelude_holds_pipe(int fd);
// Call before a run alters an open file in a way that only closing it undoes. Fails if the prelude
// opened it.
bool prelude_check_descriptor(int fd);
// Whether this child must make way for one with a shorter prelude.
bool prelude_is_outdated(void);

#pragma GCC visibility pop
