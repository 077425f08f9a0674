// Keeps the closest pair of operands that a compare has had in this run.
#pragma once

#include "../accel/system.h"

// Called with the compare's record in %rax and its operands on the stack. It changes no register.
HIDDEN void log_operands_entry(void);
