// Catches every system call made outside this library, libc's inner ones included, through
// syscall user dispatch (Linux 5.11). Neither a child nor an executed program inherits it.
#pragma once

#include <stdbool.h>

#pragma GCC visibility push(hidden)

bool trap_is_supported(void);
void trap_enable(void);
// A new thread does not inherit it.
void trap_enable_for_thread(void);
void trap_disable(void);

#pragma GCC visibility pop
