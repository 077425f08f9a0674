// Leak checks between the inputs of a persistent loop, whose process may never reach the one at
// exit.
#pragma once

#pragma GCC visibility push(hidden)

// Call in a new persistent child.
void leaks_start(void);
// Call when an input is over. Aborts if memory has leaked.
void leaks_check(void);

#pragma GCC visibility pop
