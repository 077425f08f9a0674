// Sorts system calls by what they can do.
#pragma once

#include <sys/stat.h>

#include "call.h"

#pragma GCC visibility push(hidden)

enum call_kind {
  KIND_OTHER,
  KIND_HARMLESS,  // changes nothing, and tells nothing that differs from run to run
  KIND_MEMORY,
  KIND_SIGNAL_STATE,
  KIND_PROCESS,
  KIND_THREAD,
  KIND_WAITS,
  // The first argument of these two is a descriptor.
  KIND_READS,
  KIND_WRITES,
  // These three have a path.
  KIND_LOOKS,
  KIND_CHANGES,
  KIND_OPENS,
  KIND_CREATES,  // a descriptor with no path
};

enum call_kind call_kind(const struct call *call);
// Has a bit for each argument that is a path.
unsigned call_paths(const struct call *call);
static inline int call_first_path(const struct call *call) {
  return __builtin_ctz(call_paths(call));
}

// Where the result goes, if the call is fstat in either of its forms.
struct stat *call_fstat_result(const struct call *call);
bool call_opens_for_change(long flags);
// Opening a pipe or most devices may block, or be noticed outside the process.
bool call_opens_passively(const struct stat *status);
// For ioctl and futex.
bool call_asks_terminal(const struct call *call);
bool call_only_wakes(const struct call *call);

#pragma GCC visibility pop
