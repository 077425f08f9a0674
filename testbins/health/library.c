// An instrumented library for a target to load.
int is_odd(int number) { return number % 2 ? 1 : 0; }
