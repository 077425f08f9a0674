// Finds the functions that the library's hooks pass their calls on to. dlsym would do it, but
// before glibc 2.34 it is in libdl, which a target need not have loaded.
#pragma once

#pragma GCC visibility push(hidden)

// The default version of the first such function after this library, or null.
void *symbols_next(const char *name);

#define FIND_NEXT(pointer, name) ((pointer) = (__typeof__(pointer))symbols_next(#name))

#pragma GCC visibility pop
