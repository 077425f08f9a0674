// A system call of the target's, and what the functions that serve it have in common. Each gives
// true if it has made or imitated the call, and false if the call could not be undone.
#pragma once

#include <ucontext.h>

#include "system.h"

struct call {
  long number;
  long arguments[6];
  long result;
  const ucontext_t *context;  // null if the call came by a shortcut
};

#define NUMBER(n) ((int)call->arguments[n])
#define SIZE(n) ((uintptr_t)call->arguments[n])
#define POINTER(n) pointer(SIZE(n))

static inline bool answer(struct call *call, long result) {
  call->result = result;
  return true;
}

static inline bool forward(struct call *call) {
  const long *a = call->arguments;
  return answer(call, system_call(call->number, a[0], a[1], a[2], a[3], a[4], a[5]));
}
