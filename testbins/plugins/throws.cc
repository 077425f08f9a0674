// A custom mutator that lets an exception out.
#include <stdexcept>

extern "C" void *afl_custom_init(void *afl) { return afl; }

extern "C" unsigned char afl_custom_queue_get() { throw std::runtime_error("no rule fits"); }
