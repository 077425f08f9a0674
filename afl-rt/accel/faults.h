// The signals that an instruction raises. A crash ends its run, and not the child.
#pragma once

#pragma GCC visibility push(hidden)

void faults_take_over(void);

#pragma GCC visibility pop
