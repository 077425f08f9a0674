// Logs the operands of memcmp, strcmp and their kin, for targets with no CmpLog build.
#pragma once

#include <stdbool.h>

#pragma GCC visibility push(hidden)

// Starts a new log, or stops logging.
void compares_enable(bool enable);

#pragma GCC visibility pop
