// Decides the fate of each system call that the target makes in a rewound child.
#pragma once

#include "call.h"

#pragma GCC visibility push(hidden)

// Makes or imitates the call and gives true. Otherwise rewinding has been given up, and the
// caller must let the target make the call itself.
bool calls_serve(struct call *call);
// Call at a fault while a call is being served: the target has passed a bad pointer.
_Noreturn void calls_recover(void);
// Makes a call that may block, or that may let anything see the input file.
bool calls_forward_outside(struct call *call);

#pragma GCC visibility pop
