// ASan takes the poison from around every global as a program exits, which can be half of a run.
// A rewind would only put it back, so that step is skipped until a library is unloaded.
#pragma once

#pragma GCC visibility push(hidden)

// Call after the snapshot.
void teardown_skip(void);
void teardown_resume(void);

#pragma GCC visibility pop
