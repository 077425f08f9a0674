// The test, inside the target, of the feedbacks whose slots keep a maximum.
#pragma once

#include <stdbool.h>

#pragma GCC visibility push(hidden)

// Whether some slot holds more than its record.
bool maxima_are_raised(void);
void maxima_clear(void);

#pragma GCC visibility pop
