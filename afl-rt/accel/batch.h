// Steps through the ring's inputs. A batch ends with the cursor on an input whose trace is
// still in the map: the last one, or the first that looks new. rfuzz judges that one itself.
#pragma once

#include <stdbool.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

struct input {
  const uint8_t *bytes;
  uint32_t length;
};

// Readies a new persistent child.
void batch_prepare(void);
// Call these when rfuzz has asked for a run, and when the last input is over.
void batch_begin(void);
void batch_end(void);

struct input batch_input(void);
bool batch_is_at_last(void);
// Moves to the next input and clears the map, unless the batch ends here. `status` is as from wait.
bool batch_advance(int status);
// The same for a persistent loop, with the input put where the target reads it.
bool batch_feed_next(void);
// Puts the current input in the test case segment, or in the input file.
void batch_write_memory(void);
bool batch_write_file(void);

#pragma GCC visibility pop
