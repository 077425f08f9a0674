// The descriptor table. The offset of an inherited descriptor needs no undoing, since a forked
// child shares it with its parent. The offset of one that the prelude opened does.
#pragma once

#include <stdbool.h>
#include <sys/stat.h>

#pragma GCC visibility push(hidden)

// The prelude may keep files open below this number.
enum { PRELUDE_DESCRIPTORS = 64 };

// Call these as the prelude starts, and the last at the snapshot.
bool descriptors_start(void);
void descriptors_take_over(void);
void descriptors_save(void);

// The number that the next open would get, or -1 if that cannot be told.
int descriptors_lowest_free(void);
// Whether two more descriptors, or one with this number, could be tracked.
bool descriptors_have_room(void);
bool descriptors_can_track(int fd);
// Call around an opening that is made without the lock. If the run ends meanwhile, nothing tells
// which descriptors it has made.
void descriptors_expect(bool begins);
void descriptors_opened(long fd);
void descriptors_closed(int fd);
// Tracks a file that has nothing to do with the input. It is moved to the lowest free number, which
// must be known: the kernel has not heard of the input's pretended descriptors.
long descriptors_opened_unrelated(long fd, int flags);
bool descriptors_is_unrelated(int fd);

// Whether it is open and came from the forkserver, or from this process, or from its prelude.
bool descriptors_is_inherited(int fd);
bool descriptors_is_own(int fd);
bool descriptors_is_preludes(int fd);
// Whether it is /dev/null, as inherited.
bool descriptors_is_null(int fd);
const struct stat *descriptors_null_status(void);

// Call before the run may move the offset of `fd`. Gives whether another process could notice.
bool descriptors_note_use(int fd);
// Call before the run closes, replaces or alters `fd`. Fails if that could not be undone.
bool descriptors_preserve(int fd);
// Call before the run changes its working directory.
bool descriptors_preserve_directory(void);
// Whether `fd` is the library's, which the target must not notice.
bool descriptors_is_hidden(int fd);
bool descriptors_any_hidden(void);
// Serves the closing of a forkserver pipe, which was really closed at the start.
bool descriptors_close_pipe(int fd);

bool descriptors_restore(void);
void descriptors_hand_back(void);

#pragma GCC visibility pop
