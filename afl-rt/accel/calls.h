// Decides the fate of each system call that a rewound run makes.
#pragma once

#include <stdbool.h>

#pragma GCC visibility push(hidden)

struct call {
  long number;
  long arguments[6];
  long result;
};

// Makes or imitates the call and gives true. Otherwise rewinding has been given up, and the
// caller must let the target make the call itself.
bool calls_serve(struct call *call);

#pragma GCC visibility pop
