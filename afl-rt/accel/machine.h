// What differs between processors. Only x86-64 has what rewinding takes.
#pragma once

#ifdef __aarch64__
#include "aarch64/machine.h"
#else
#include "x86_64/machine.h"
#define CAN_REWIND
#endif
