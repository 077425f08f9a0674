// The descriptor table. Offsets need no undoing: a forked child shares them with its parent.
#pragma once

#include <stdbool.h>

#pragma GCC visibility push(hidden)

bool descriptors_save(void);
void descriptors_take_over(void);

// The number that the next open would get, or -1 if that cannot be told.
int descriptors_lowest_free(void);
// Tracks a descriptor that the run has made. Fails if its number is out of range.
bool descriptors_opened(long fd);
void descriptors_closed(int fd);

// Call before the run closes, replaces or alters `fd`. Fails if that could not be undone.
bool descriptors_preserve(int fd);
// Whether `fd` is the library's, which the target must not notice.
bool descriptors_is_hidden(int fd);
bool descriptors_any_hidden(void);
// Serves a run's closing of a forkserver pipe, which was really closed at the snapshot.
bool descriptors_close_pipe(int fd);

// Call before the run changes its working directory.
bool descriptors_preserve_directory(void);

bool descriptors_restore(void);
void descriptors_hand_back(void);

#pragma GCC visibility pop
