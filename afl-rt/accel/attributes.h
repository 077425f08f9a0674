// The small per-process state: umask, interval timers, resource limits and robust locks.
#pragma once

#include <stdbool.h>
#include <sys/resource.h>

#pragma GCC visibility push(hidden)

// Fails if the process has a limit that runs would use up together.
bool attributes_start(void);
// Call after the run's umask, and before its alarm or setitimer.
void attributes_note_umask(long previous);
void attributes_note_timer(int which);
// Call before the run sets a limit. Fails if that could not be undone.
bool attributes_note_limit(int resource, const struct rlimit *wanted);

// Whether the process holds a lock that the kernel would free at its exit.
bool attributes_hold_lock(void);
void attributes_stop_timers(void);
void attributes_restore(void);

#pragma GCC visibility pop
