// Serves the input file from the ring. The real file is only written when the run makes a call
// that might see it in another way, and from then on every call is real.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <sys/stat.h>

#pragma GCC visibility push(hidden)

bool input_file_save(void);
void input_file_note_inherited(int fd);
void input_file_begin_run(void);

// The descriptor whose calls are served from the ring, or -1.
int input_file_pretended_descriptor(void);

// Gives a pretended descriptor, or -1 if the call must be real.
int input_file_open(const char *path, long flags);
long input_file_read(void *buffer, size_t length);
long input_file_read_at(void *buffer, size_t length, size_t offset);
// Gives the new offset, or -1 if the call must be real.
long input_file_seek(long offset, int whence);
void input_file_stat(struct stat *status);
// Gives whether that was all there was to do.
bool input_file_close(void);

void input_file_make_real(void);

#pragma GCC visibility pop
