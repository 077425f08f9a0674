// A program with one path, in which a fuzzer can find nothing.
int main(void) { return 0; }
