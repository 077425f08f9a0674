// The small per-process state: umask, interval timers and the CPU clock.
#pragma once

#include <stdbool.h>
#include <time.h>

#pragma GCC visibility push(hidden)

// Fails if the process has a limit that runs would use up together.
bool attributes_save(void);
// Call after the run's umask, and before its alarm or setitimer.
void attributes_note_umask(long previous);
void attributes_note_timer(int which);
// Takes the earlier runs out of a reading of the CPU clock.
void attributes_correct_cpu_time(struct timespec *time);

void attributes_stop_timers(void);
void attributes_restore(void);
// Call last before a run.
void attributes_begin_run(void);

#pragma GCC visibility pop
