// The input file, as long as it is only pretended. The real file is written when the run makes a
// call that might let anything see it in another way, and from then on every call is real.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <sys/stat.h>

#pragma GCC visibility push(hidden)

// A pretended descriptor.
struct opening {
  int fd, flags;
  size_t position;
};

bool input_file_start(void);
void input_file_note_inherited(int fd, const struct stat *status);
bool input_file_is(const struct stat *status);
// False if the input is in memory, or if something may read it with no call of the target's.
bool input_file_is_only_read_by_calls(void);

// rfuzz itself writes the first input of a batch.
void input_file_begin_run(bool is_first_of_batch);
void input_file_end_run(bool had_effects);

bool input_file_is_real(void);
// Each gives null if the call must be real.
struct opening *input_file_opening(int fd);
struct opening *input_file_open(int flags);
void input_file_close(struct opening *opening);
void input_file_stat(struct stat *status);

void input_file_make_real(void);
// Whether a real file with this inode and change time is the input as it was written. If so, and
// the run has been shown other times, gives those: the file must not seem to have changed.
const struct timespec *input_file_shown_time(ino_t inode, struct timespec changed);
void input_file_hand_back(void);

#pragma GCC visibility pop
